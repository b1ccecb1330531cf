"""Opening a run folder: locking it, and making sure that its results are this problem's."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from inbounds.checking.ledger.codebook import OtherColumns
from inbounds.checking.ledger.file import LedgerFile
from inbounds.checking.ledger.ledger import Ledger
from inbounds.errors import InboundsError
from inbounds.files.storage import PathLike
from inbounds.study.manifest import MANIFEST, Manifest, damaged, read_manifest
from inbounds.study.old_folders import as_manifest, upgrade_checkpoints
from inbounds.study.problem import Problem
from inbounds.training.folder import RunFolder


@dataclass(frozen=True)
class Store:
    """Where a run keeps its checkpoints and its results. `manifest` is written by `claim`."""

    folder: RunFolder
    ledger: Ledger
    manifest: Manifest | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def in_memory(cls, problem: Problem) -> "Store":
        return cls(RunFolder(None, problem.scope), Ledger(problem.values))

    def claim(self) -> None:
        """Mark the folder as this run's, once nothing has refused it."""
        if self.manifest and self.folder.path:
            self.manifest.save(self.folder.path)


def _refusal(before: Manifest, today: Manifest, problem: Problem, file: LedgerFile) -> str:
    """What the folder was made with, and the remedy, if it cannot serve this run."""
    if before.data != today.data and problem.edit:  # its certificate needs sources never edited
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
    if before.settings != today.settings:
        return f"other settings: {before.settings}. Repeat those, or use another folder."
    return ""


def _earlier(saved: dict[str, Any], today: Manifest, problem: Problem, path: Path) -> Manifest:
    try:
        return as_manifest(saved, today, problem.checks)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path) from error


def _opened(path: Path, file: LedgerFile, problem: Problem, today: Manifest) -> Store:
    if not (saved := read_manifest(path)) and file.calls:
        raise InboundsError(
            f"{path / MANIFEST} is missing, so the ledger's origin is unknown. Use another folder."
        )
    before = _earlier(saved, today, problem, path) if saved else today
    if refusal := _refusal(before, today, problem, file):
        raise InboundsError(f"The run folder {path} was made with {refusal}")
    try:
        file.use_columns(problem.schema)
    except OtherColumns as difference:
        raise InboundsError(
            f"The run folder {path} was made with other data: {difference}. Use another folder."
        ) from difference
    folder = RunFolder(path, problem.scope + before.scope_of(today))
    ledger = Ledger(problem.values, file)
    if saved:
        upgrade_checkpoints(saved, today, folder, ledger, len(problem.values))
    notes = []
    if before.data != today.data:
        notes.append(
            "The examples are not those that the run folder began with. Its results are kept, and "
            "these examples have a flow of their own."
            if not problem.region.axes
            else "The run folder began with other ranges, rules or examples. Its results are kept."
        )
    return Store(folder, ledger, before.resumed_by(today), notes)


def open_store(run_dir: PathLike, problem: Problem, today: Manifest) -> Store:
    path = Path(run_dir)
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InboundsError(f"Cannot make the run folder {path}: {error.strerror}.") from error
    file = LedgerFile(path / "ledger.sqlite")  # which also locks the folder
    try:
        store = _opened(path, file, problem, today)
    except BaseException:
        file.close()
        raise
    for leftover in path.glob(f".*.{'[0-9a-f]' * 8}.partial.*"):
        leftover.unlink()
    return store
