"""A study's run folder: locking it, and making sure that its results are this problem's."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from inbounds.asking.problem import Problem
from inbounds.asking.question import Description, Question
from inbounds.asking.reading import Data
from inbounds.compat.folders import load_manifest, recognised, schema_in, upgrade_checkpoints
from inbounds.domain.axis import Axis
from inbounds.domain.cases import read_cases
from inbounds.domain.domain import Domain, SpaceDomain, StoredRanges
from inbounds.domain.rules.rules import Aim
from inbounds.domain.schema import Schema
from inbounds.domain.space import Space
from inbounds.domain.variation import Variation
from inbounds.errors import InboundsError, warn
from inbounds.training.checkpoints import Checkpoints
from inbounds.trials.activity import LEDGER
from inbounds.trials.codebook import OtherColumns
from inbounds.trials.entries import Source, row_keys
from inbounds.trials.file import LedgerCopy, LedgerFile
from inbounds.trials.manifest import MANIFEST, Manifest, damaged, make_run_folder
from inbounds.trials.trials import Trials

SEARCHES = "find", "optimize", "repair", "fit"


class Opened(NamedTuple):
    """The folder, as one question has it. `manifest` is for `Store.claim`, in place of the one `before`."""

    trials: Trials
    checkpoints: Checkpoints
    manifest: Manifest | None = None
    note: str = ""
    before: Manifest | None = None


def in_memory(problem: Problem) -> Opened:
    return Opened(Trials(problem.domain, problem.specification), Checkpoints(None, problem.scope))


def _refusal(before: Manifest, today: Manifest, problem: Problem, file: LedgerFile) -> str:
    """What the folder was made with, and the remedy, if it cannot serve this question."""
    edits = before.settings["edit"] or today.settings["edit"]  # which need sources never edited
    if before.data != today.data and edits:
        return "other data. Use another folder."
    if before.data != today.data and not file.knows_its_columns:
        return (
            "other data, by a release that did not note the columns. Run it once with the examples "
            "that it began with; it then takes any others."
        )
    if before.answers != today.answers and file.has_results:
        return f"another checker, which gave {before.answers}. Use another folder."
    vouched = problem.valid and problem.valid.same_as_before
    if (other := before.other_checker(today)) and not vouched:
        return (
            f"{other}. Use another folder or, if its answers still stand, "
            "Checker(..., same_as_before=True) or --same-checker."
        )
    if before.settings != today.settings and edits:
        return f"other settings: {before.settings}. Repeat those, or use another folder."
    return ""


class Store:
    """With a `path` of None, each question keeps its results in memory alone.

    The study knows that the results which it made itself are those of today's check. Of the others,
    it has tested the outputs that are `trusted`.
    """

    def __init__(self, path: Path | None, title: str = "") -> None:
        self.path, self.title = path, title or f"The run folder {path}"
        self.trusted: set[str] = set()
        self.is_read_only, self._made = False, set[int]()

    def inherited(self, trials: Trials, values: np.ndarray) -> np.ndarray:
        """Those of `values` whose results an earlier study made."""
        return values[[hash(row) not in self._made for row in trials.file.encoded(values)]]

    def manifest(self) -> Manifest | None:
        return load_manifest(self.path)

    def _checked(self, file: LedgerFile, problem: Problem, today: Manifest) -> Manifest:
        """The folder's manifest, or today's if it is new."""
        if not (before := self.manifest()) and file.column("calls", "rows"):
            raise InboundsError(
                f"{file.path.with_name(MANIFEST)} is missing, so the ledger's origin is unknown. "
                "Use another folder."
            )
        checks = problem.valid and problem.valid.check, problem.question.distance
        before = recognised(before or today, today, checks)
        if refusal := _refusal(before, today, problem, file):
            raise InboundsError(f"{self.title} was made with {refusal}")
        return before

    def _trials(self, file: LedgerFile, problem: Problem, key: str = "") -> Trials:
        try:
            file.use_columns(problem.schema)
        except OtherColumns as difference:
            raise InboundsError(
                f"{self.title} was made with other data: {difference}. Use another folder."
            ) from difference
        return Trials(problem.domain, problem.specification, file, key)

    @contextmanager
    def open(self, problem: Problem, method: str) -> Iterator[Opened]:
        """For one question, which has the folder to itself."""
        if self.is_read_only:
            raise InboundsError(
                "A study from Study.open is only for reading. To ask or tell, make a Study with the "
                "data, the check and this run_dir."
            )
        if not self.path:
            yield in_memory(problem)
            return
        make_run_folder(self.path)
        today = problem.manifest(method)
        with closing(LedgerFile(self.path / LEDGER)) as file:
            before = self._checked(file, problem, today)
            trials = self._trials(file, problem, problem.key(today))
            checkpoints = Checkpoints(self.path, problem.scope + before.scope_of(today))
            upgrade_checkpoints(today, checkpoints, trials, len(problem.values))
            for leftover in self.path.glob(f".*.{'[0-9a-f]' * 8}.partial.*"):
                leftover.unlink()
            note = (
                "The run folder began with other ranges, rules or examples. Its results are kept."
            )
            known = set(row_keys(trials.rows(*Source)))
            try:
                yield Opened(
                    trials,
                    checkpoints,
                    before.resumed_by(today),
                    note * (before.data != today.data and not problem.question.waived),
                    before,
                )
            finally:
                rows = trials.rows(*Source)
                self._made |= set(
                    map(hash, file.encoded(rows[[key not in known for key in row_keys(rows)]]))
                )

    def claim(self, opened: Opened, problem: Problem) -> None:
        """Mark the folder as this question's, once nothing has refused it."""
        if not opened.manifest or not self.path:
            return
        if len(problem.earlier.columns):
            tables = {"designs": problem.domain.examples, "results": problem.earlier.to_numpy()}
            tensors = {name: torch.tensor(cells) for name, cells in tables.items()}
            Checkpoints(self.path).save("earlier", list(problem.earlier), tensors)
        else:
            (self.path / "earlier.safetensors").unlink(missing_ok=True)
        if len(problem.invalid) and problem.schema.columns:
            Checkpoints(self.path).save("invalid", None, {"designs": torch.tensor(problem.invalid)})
        else:
            (self.path / "invalid.safetensors").unlink(missing_ok=True)
        is_search = problem.question.verb in SEARCHES
        (opened.manifest if is_search else opened.manifest.after_search_of(opened.before)).save(
            self.path
        )

    @contextmanager
    def read(self, problem: Problem) -> Iterator[Trials]:
        """The trials as they are now, while any question may be writing."""
        if not self.path or not (self.path / LEDGER).exists():
            yield in_memory(problem).trials
            return
        with closing(LedgerCopy(self.path / LEDGER)) as file:
            trials = self._trials(file, problem)
            trials.rule_out(problem.invalid)
            if problem.valid and (before := self.manifest()):
                try:
                    self._checked(
                        file, problem, replace(problem.manifest(""), settings=before.settings)
                    )
                except InboundsError as refusal:
                    # The results can still be seen, but verify nothing.
                    warn(f"No verdict here holds for today's check. {refusal}")
                    trials.doubt_all()
            yield trials

    def added(self, today: Description) -> dict[str, Any]:
        """The columns that the last question gave, and that `today` lacks."""
        latest = (manifest := self.manifest()) and manifest.latest
        if not latest or not isinstance(today.data, Space):
            return {}
        cases = (column.name for column in read_cases(today.cases)[0])
        known = {*today.data.columns, *cases, *(today.uncertain or ())}
        return {name: value for name, value in latest["added"].items() if name not in known}

    def aims(self) -> list[Aim]:
        """Those of the last search."""
        latest = (manifest := self.manifest()) and manifest.latest
        return [Aim(*aim) for aim in latest["aims"]] if latest else []

    def description(self) -> Description:
        """Of the problem as the last question had it, with no check."""
        assert self.path
        if not (manifest := self.manifest()) or not (self.path / LEDGER).exists():
            raise InboundsError(
                f"{self.path} is not a run folder: it has no {MANIFEST} or no ledger."
            )
        try:
            data = self._data(manifest)
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(self.path) from error
        rules = manifest.latest["rules"] if manifest.latest else manifest.rules
        saved = Checkpoints(self.path).load("invalid")
        invalid = saved and data.domain.schema.frame(saved[1]["designs"].numpy())
        return Description(data, rules=rules, invalid=invalid, run_dir=self.path, progress=False)

    def last_search(self) -> Problem:
        """The problem of the last question, with no check, and with the aims of the last search."""
        given, manifest = self.description(), self.manifest()
        if not manifest or not (latest := manifest.latest):
            return Problem.read(given, Question("status"), manifest)
        share = latest["reliability"] if given.data.domain.variation.scatter else None
        problem = Problem.read(
            given, Question("status", aims=self.aims(), reliability=share), manifest
        )
        axes = problem.domain.axes | {i: Axis(**axis) for i, axis in latest["held"]}
        return replace(problem, domain=replace(problem.domain, axes=axes).under(problem.variation))

    def _data(self, manifest: Manifest) -> Data:
        assert self.path
        with closing(LedgerCopy(self.path / LEDGER)) as file:
            schema = (
                Schema.from_json(manifest.latest["schema"]) if manifest.latest else schema_in(file)
            )
            schema.require_table(f"{self.title} holds images, and only tables can be listed.")
            if manifest.latest:
                axes = [Axis(**each) for each in manifest.latest["axes"]]
            else:
                file.use_columns(schema)
                axes = Domain(schema, [], file.every_design()).ranges
        examples, earlier = schema.no_values(), pd.DataFrame()
        if saved := Checkpoints(self.path).load("earlier"):
            examples = saved[1]["designs"].numpy()
            earlier = pd.DataFrame(saved[1]["results"].numpy(), columns=saved[0])
        domain: Domain = StoredRanges(schema, [], examples, declared=axes)
        if manifest.latest and manifest.latest["is_space"]:
            domain = SpaceDomain.of(schema, [], examples, axes)
        variation = Variation.from_json(manifest.latest and manifest.latest["variation"])
        return Data(domain.under(variation), earlier, [])
