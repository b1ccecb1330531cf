"""What was paid for is written down as it comes, and put somewhere if its own place fails."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

from inbounds.cli.console import leads, say
from inbounds.errors import InboundsError


def _spare_paths(beside: Path, name: str) -> Iterator[Path]:
    """Unused names, beside a file and then wherever else there may be room."""
    from inbounds.files.storage import unused

    is_device = beside.exists() and not beside.is_file() and not beside.is_dir()
    folders = [Path(), Path(tempfile.gettempdir()), Path.home()]
    for folder in dict.fromkeys(folders if is_device else [beside.parent, *folders]):
        yield unused(folder / name)


def save_aside(write: Callable[[Path], Any], beside: Path, label: str, suffix: str) -> Path:
    """`write` to a name that no file has, such as `new.misses.csv`, wherever that works."""
    for path in _spare_paths(beside, f"{beside.stem}.{label}{suffix}"):
        with contextlib.suppress(InboundsError):
            write(path)
            return path
    raise InboundsError(f"Cannot write beside {beside}, or anywhere else. Is the disk full?")


def keep_rows(rows: Any, schema: Any, output: Path, label: str) -> str:
    from inbounds.files.writing import write_samples

    suffix = ".npy" if schema.is_image else output.suffix or ".csv"
    return str(
        save_aside(lambda to: write_samples(schema, [rows], to, len(rows)), output, label, suffix)
    )


class Saver:
    """Saves a command's results. One that cannot go to its place goes to another, and stops no other."""

    def __init__(self) -> None:
        self.saved: list[Path] = []
        self._troubles: list[str] = []

    def save(self, write: Callable[[Any], Any], place: Any, name: Path | None = None) -> None:
        """`place` is a path, or an open file whose contents would otherwise be called `name`."""
        try:
            write(place)
            if isinstance(place, Path):
                self.saved.append(place)
            else:
                place.flush()
        except (InboundsError, OSError) as error:
            like, where = name or place, ""
            with contextlib.suppress(InboundsError):
                where = f" It is in {save_aside(write, like, 'rescued', like.suffix)} instead."
            self._troubles.append(f"{error}{where}")

    def finish(self) -> None:
        if self._troubles:
            raise InboundsError("\n".join(self._troubles))


class _Journal:
    """A CSV file of every row that a check has answered for, which is begun with the first."""

    def __init__(self, beside: Path) -> None:
        self._spare = _spare_paths(beside, f"{beside.stem}.results.csv")
        self.files: list[Path] = []
        self._path: Path | None = None
        self._names: list[str] | None = None
        self._unnamed: list[Any] = []  # rows that failed before any output had a name

    def __call__(self, answered: Any) -> None:
        import pandas as pd

        schema, rows, answers = answered
        if schema.is_image:
            return
        if answers is None or (isinstance(answers, pd.DataFrame) and answers.empty):
            answers = pd.DataFrame(index=range(len(rows)))
        elif not isinstance(answers, pd.DataFrame):
            answers = pd.DataFrame({"valid": answers})
        self._unnamed.append(schema.frame(rows).join(answers, rsuffix="_result"))
        if len(answers.columns) or self._names:
            table, self._unnamed = pd.concat(self._unnamed, ignore_index=True), []
            self._names = self._names or list(table)
            self._append(table.reindex(columns=self._names))

    def _append(self, table: Any) -> None:
        from inbounds.files.writing import as_csv

        while path := self._path or next(self._spare, None):
            try:
                text = as_csv(table, header=self._path is None)
                with path.open("a", encoding="utf-8", newline="") as file:
                    if path not in self.files:
                        self.files.append(path)
                    file.write(text)
                self._path = path
                return
            except OSError:
                self._path = None
        print(as_csv(table, header=True), file=sys.stderr)  # no disk has room

    def discard(self) -> None:
        for path in self.files:
            with contextlib.suppress(OSError):
                os.unlink(path)


def tell_and_raise(error: BaseException, message: str) -> NoReturn:
    if isinstance(error, InboundsError):
        raise InboundsError(f"{error}\n{message}") from error
    say(f"\n{message}")
    raise error


def _verdicts_aside(error: BaseException, schema: Any, output: Path) -> list[str]:
    """The rows that passed and failed a yes/no checker, as files to give as data and as --invalid."""
    answers = vars(error).get("answers")
    if not answers or not len(answers.verdicts) or answers.outputs is not None:
        return []
    rows, beside = schema.values(answers.rows, strict=False), output.with_suffix(".csv")
    try:
        return [
            keep_rows(rows[answers.verdicts == verdict], schema, beside, label)
            for verdict, label in ((True, "valid"), (False, "invalid"))
        ]
    except InboundsError:
        return []


@contextlib.contextmanager
def keeping_results(schema: Any, output: Path, flags: dict[str, Any]) -> Iterator[None]:
    """Without a run folder, each answer goes to a file at once. It is removed if all ends well."""
    from inbounds.checking.oracle import listening

    if flags.get("run_dir") or not leads():
        yield
        return
    journal, is_paid = _Journal(output), flags["valid"] or flags["simulate"]
    try:
        with listening(journal) if is_paid else contextlib.nullcontext():
            yield
    except BaseException as error:
        files = [*map(str, journal.files), *_verdicts_aside(error, schema, output)]
        if not files:
            raise
        resumes = " With --run-dir, a run resumes." if "run_dir" in flags else ""
        tell_and_raise(error, f"The results so far are in {', '.join(files)}.{resumes}")
    journal.discard()
