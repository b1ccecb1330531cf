"""What was paid for is written down as it comes, and put somewhere if its own place fails."""

import contextlib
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
    from inbounds.files.writing import ending_for, write_samples

    suffix = ending_for(schema, output.suffix)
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
    from inbounds.trials.journal import Journal

    if flags.get("run_dir") or not leads():
        yield
        return
    journal = Journal(_spare_paths(output, f"{output.stem}.results.csv"))
    try:
        with journal.kept() if flags["valid"] or flags["simulate"] else contextlib.nullcontext():
            yield
    except BaseException as error:
        files = [*map(str, journal.files), *_verdicts_aside(error, schema, output)]
        if not files:
            raise
        resumes = " With --run-dir, a run resumes." if "run_dir" in flags else ""
        tell_and_raise(error, f"The results so far are in {', '.join(files)}.{resumes}")
