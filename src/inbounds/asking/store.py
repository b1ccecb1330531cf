"""A study's run folder: locking it, and making sure that its results are this problem's."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from inbounds.asking.problem import Problem
from inbounds.asking.question import SEARCHES
from inbounds.compat.folders import load_manifest, recognised, upgrade_checkpoints
from inbounds.compat.truncated import withdraw_truncated
from inbounds.errors import InboundsError, OtherChecker, warn
from inbounds.running.identity.watched import FileWatch, changed_files, named_files
from inbounds.training.checkpoints import Checkpoints
from inbounds.trials.activity import LEDGER
from inbounds.trials.codebook import NoFormerValue, OtherColumns
from inbounds.trials.curves import as_tensors
from inbounds.trials.entries import Results, Source, row_keys
from inbounds.trials.file import LedgerCopy, LedgerFile
from inbounds.trials.manifest import MANIFEST, Manifest, make_run_folder
from inbounds.trials.trials import Trials
from inbounds.wording import VOUCH


class Opened(NamedTuple):
    """The folder, as one question has it. `manifest` is for `Store.claim`, in place of the one `before`."""

    trials: Trials
    checkpoints: Checkpoints
    manifest: Manifest | None = None
    notes: Sequence[str] = ()
    before: Manifest | None = None
    doubt: str = ""  # a change after which the stored results need a thorough recheck
    was_refused: bool = False  # whether the last test of the check failed
    check_state: str = ""  # a digest of all that a recheck tests


def in_memory(problem: Problem) -> Opened:
    return Opened(Trials(problem.domain, problem.specification), Checkpoints(None, problem.scope))


def _doubt(changed: list[str], column_change: str) -> str:
    return f"{changed[0]}, which the check may read, has changed" if changed else column_change


def _check_state(changed: list[str], today: Manifest, problem: Problem) -> str:
    edited = FileWatch(changed).digests()
    state = today.checker, sorted(today.modules.items()), edited, problem.values_elsewhere
    return hashlib.sha256(repr(state).encode()).hexdigest()[:16]


def _refusal(
    before: Manifest, today: Manifest, problem: Problem, file: LedgerFile, column_change: str
) -> str:
    """What the folder was made with, and the remedy, if it cannot serve this question.

    A column that comes or goes changes the deck or the function too, so a recheck then decides.
    """
    edits = (
        before.settings["edit"] or today.settings["edit"]
    )  # a certificate of edits needs unseen inputs
    if before.data != today.data and edits:
        return "other data or, in a test of robustness, another seed. Use another folder."
    if before.data != today.data and not file.knows_its_columns:
        return (
            "other data, by a release that did not note the columns. Run it once with the examples "
            "that it began with; it then takes any others."
        )
    if before.answers != today.answers and file.has_results:
        return f"another checker, which gave {before.answers}. Use another folder."
    vouched = problem.valid and (problem.valid.same_as_before or column_change)
    if (other := before.other_checker(today)) and not vouched:
        return f"{other}. {VOUCH}"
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

    def mark_as_own(self, trials: Trials, values: np.ndarray) -> None:
        """Count the results of `values` as this study's own."""
        self._made |= set(map(hash, trials.file.encoded(values)))

    def forget_tests(self) -> None:
        """The check may have changed, so no stored result counts as this study's own or as tested."""
        self.trusted, self._made = set(), set()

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
        if refusal := _refusal(before, today, problem, file, self._column_change(file, problem)):
            raise InboundsError(f"{self.title} was made with {refusal}")
        return before

    @contextmanager
    def _refusing_other_columns(self) -> Iterator[None]:
        try:
            yield
        except NoFormerValue as new:
            raise InboundsError(
                f"{self.title} was made with other data: {new}. To keep its calls, give the value that "
                f"they had: Range(low, high, was=...) or Choice([...], was=...); in a file, {new.name} = "
                "{ low = ..., high = ..., was = ... }. Or use another folder."
            ) from new
        except OtherColumns as difference:
            raise InboundsError(
                f"{self.title} was made with other data: {difference}. Use another folder."
            ) from difference

    def _column_change(self, file: LedgerFile, problem: Problem) -> str:
        with self._refusing_other_columns():
            return file.codebook_for(problem.schema, problem.values_elsewhere).change

    def _trials(self, file: LedgerFile, problem: Problem, key: str = "") -> Trials:
        with self._refusing_other_columns():
            file.use_columns(problem.schema, problem.values_elsewhere)
        return Trials(problem.domain, problem.specification, file, key + file.codebook.era)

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
            notes = [withdraw_truncated(self.path, problem.checks[0], trials)]
            if before.data != today.data and not problem.question.waived:
                notes.append(
                    "The run folder began with other ranges, rules or examples. Its results are kept."
                )
            known = set(row_keys(trials.rows(*Source)))
            changed = changed_files(before.watched)
            try:
                yield Opened(
                    trials,
                    checkpoints,
                    before.resumed_by(today),
                    notes,
                    before,
                    _doubt(changed, file.codebook.change),
                    file.was_refused,
                    _check_state(changed, today, problem),
                )
            finally:
                rows = trials.rows(*Source)
                self.mark_as_own(trials, rows[[key not in known for key in row_keys(rows)]])

    def _save_given(self, problem: Problem) -> None:
        """The earlier results and the known failures, for readers of the folder."""
        assert self.path
        if len(problem.earlier.columns):
            results = Results.of(problem.earlier)
            tables = {"designs": problem.domain.examples, "results": results.outputs}
            for i, row in enumerate(problem.domain.examples if results.curves else ()):
                own = as_tensors(results.call(i, row).curves)
                tables |= {f"curves.{i}.{key}": cells for key, cells in own.items()}
            tensors = {name: torch.tensor(cells) for name, cells in tables.items()}
            Checkpoints(self.path).save("earlier", list(problem.earlier), tensors)
        else:
            (self.path / "earlier.safetensors").unlink(missing_ok=True)
        if len(problem.invalid) and problem.schema.columns:
            Checkpoints(self.path).save("invalid", None, {"designs": torch.tensor(problem.invalid)})
        else:
            (self.path / "invalid.safetensors").unlink(missing_ok=True)

    @contextmanager
    def claim(
        self, opened: Opened, problem: Problem, files_read: Iterable[str]
    ) -> Iterator[Callable[[Iterable[str]], None]]:
        """Mark the folder as this question's, once nothing has refused it.

        It gives a function that takes the data files which the check is seen to read. `files_read`
        are those so far.
        """
        if not opened.manifest or not opened.before or not (folder := self.path):
            yield lambda files: None
            return
        opened.trials.file.confirm_columns()
        self._save_given(problem)
        manifest, watched = opened.manifest, opened.before.watched
        if problem.question.verb not in SEARCHES:
            manifest = manifest.after_search_of(opened.before)
        if not problem.checker or problem.question.verb == "tell":  # which has not tested the check
            replace(manifest, watched=watched).save(folder)
            yield lambda files: None
            return
        watch = FileWatch([*watched, *named_files(problem.checker.check), *files_read])

        def save(digests: dict[str, str]) -> None:
            outside = {k: v for k, v in digests.items() if not Path(k).is_relative_to(folder)}
            replace(manifest, watched=outside).save(folder)

        save(watch.digests())
        try:
            yield lambda files: save(watch.digests()) if watch.add(files) else None
        finally:
            if (unchanged := watch.unchanged()) != watch.digests():
                with suppress(InboundsError):  # the question's own error is the one to report
                    save(unchanged)

    def _refuse_other_checker(self, file: LedgerFile, problem: Problem) -> None:
        if not problem.valid or not (before := self.manifest()):
            return
        self._checked(file, problem, replace(problem.manifest(""), settings=before.settings))
        if file.was_refused:
            raise OtherChecker(
                "The last question was refused for another checker. One with calls tests it again."
            )
        doubt = _doubt(changed_files(before.watched), self._column_change(file, problem))
        if doubt and not problem.valid.same_as_before:
            raise OtherChecker(
                f"Since its last question, {doubt}. A question with calls tests whether the stored "
                "results still stand."
            )

    def refuse_other_checker(self, problem: Problem) -> None:
        """For an answer that is read from the folder with no call."""
        if self.path and (self.path / LEDGER).exists():
            with closing(LedgerCopy(self.path / LEDGER)) as file:
                self._refuse_other_checker(file, problem)

    @contextmanager
    def read(self, problem: Problem) -> Iterator[Trials]:
        """The trials as they are now, while any question may be writing."""
        if not self.path or not (self.path / LEDGER).exists():
            yield in_memory(problem).trials
            return
        with closing(LedgerCopy(self.path / LEDGER)) as file:
            trials = self._trials(file, problem)
            trials.rule_out(problem.invalid)
            withdraw_truncated(self.path, problem.checks[0], trials)
            try:
                self._refuse_other_checker(file, problem)
            except InboundsError as refusal:
                # The results can still be seen, but verify nothing.
                warn(f"No verdict here holds for today's check. {refusal}")
                trials.doubt_all()
            yield trials
