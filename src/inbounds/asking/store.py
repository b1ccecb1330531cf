"""A study's run folder: locking it, and making sure that its results are this problem's."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from inbounds.asking.problem import Problem
from inbounds.asking.question import SEARCHES
from inbounds.compat.folders import load_manifest, recognised, upgrade_checkpoints
from inbounds.errors import InboundsError, warn
from inbounds.training.checkpoints import Checkpoints
from inbounds.trials.activity import LEDGER
from inbounds.trials.codebook import OtherColumns
from inbounds.trials.entries import Source, row_keys
from inbounds.trials.file import LedgerCopy, LedgerFile
from inbounds.trials.manifest import MANIFEST, Manifest, make_run_folder
from inbounds.trials.trials import Trials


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
        return "other data or, in a test of robustness, another seed. Use another folder."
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
