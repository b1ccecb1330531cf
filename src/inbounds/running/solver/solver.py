"""The `Solver`: each call fills in the templates in a folder of its own, runs there, and is read."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from inbounds.domain.curves import Curve
from inbounds.errors import CheckerError, InboundsError, suggestion
from inbounds.files.text import printed_text
from inbounds.running.calls import system
from inbounds.running.calls.call import Failed
from inbounds.running.calls.mirror import stamp
from inbounds.running.calls.program import SCRIPTS
from inbounds.running.solver.command import Command
from inbounds.running.solver.includes import (
    behind_links,
    included_files,
    scannable_text,
    start_up_files,
)
from inbounds.running.solver.messages import known_failure, line_at
from inbounds.running.solver.numbers import Ambiguous, Missing
from inbounds.running.solver.outputs import Output, is_inside, with_plain_newlines
from inbounds.running.solver.template import Placeholder, Template
from inbounds.trials.failures import Failure, FailureKind

Name = str | os.PathLike[str]
PRINTED, ERRORS = "inbounds-stdout.log", "inbounds-stderr.log"
_WHERE = " The deck and the logs are in "


class Solved(NamedTuple):
    """What was read, the `failure` if there was one, and the call's `folder`."""

    outputs: dict[str, float | Curve]
    failure: Failure | None
    folder: Path


def _listed(given: Any) -> list[str]:
    names = given if isinstance(given, list | tuple) else [given]
    if odd := [name for name in names if not isinstance(name, str | os.PathLike)]:
        raise InboundsError(
            f"A Solver's commands, templates and files are texts or paths, not {odd[0]!r}."
        )
    return list(map(os.fspath, names))


def _failure_pattern(fails_on: Any) -> re.Pattern[str] | None:
    if fails_on is None:
        return None
    try:
        pattern = re.compile(fails_on, re.M)
    except (re.error, TypeError) as error:
        raise InboundsError(f"fails_on takes one regex, not {fails_on!r}: {error}.") from error
    if pattern.search(""):
        raise InboundsError(
            f"fails_on={fails_on!r} matches an empty log, so every call would fail."
        )
    return pattern


def _constants(values: Any) -> dict[str, Any]:
    if values is None:
        return {}
    if not isinstance(values, Mapping) or not all(
        isinstance(v, Real | str) for v in values.values()
    ):
        raise InboundsError(
            f"A Solver's values are numbers or texts by name, as in {{'mesh': 2}}; not {values!r}."
        )
    return {str(name): value for name, value in values.items()}


def _text_of(file: Path) -> str:
    return with_plain_newlines(printed_text(file.read_bytes()))


def logs_of(failure: Failure) -> list[Path]:
    """Those of a solver's failed call, whose stored message ends with its folder. Other checks have none."""
    _, found, folder = failure.last_line.rpartition(_WHERE)
    return [Path(folder.removesuffix("."), log) for log in (PRINTED, ERRORS)] if found else []


def designs_of(batch: Any) -> list[dict[str, Any]]:
    table = batch if isinstance(batch, pd.DataFrame) else pd.DataFrame(batch).add_prefix("x")
    return list(table.rename(columns=str).to_dict("records"))


class Solver:
    """A simulator that reads a deck and writes a log. Pass it as `simulate`, or in a `Checker`.

    A crash, a time-out, a failure message or a missing output is a failed call, whose folder is kept.

    Args:
        command: A command line, or several to run in turn. No shell is used, but `< file` and
            `> file` work. A placeholder in it is always one word.
        templates: Files in which `{{name}}` or `{{name:10.4f}}` stands for a design's value. With no
            format, a number has at most 20 characters. True is 1, and an empty cell is blank.
        outputs: For each output, a regular expression whose last match in what is printed holds the
            number; or a dict with `regex`, `json` ("a.b[0]") or `column` (of a CSV file's last row),
            and perhaps a `file`. With `along` or `all`, it is a curve.
        values: Numbers or texts for placeholders that are no columns, such as the size of a mesh.
        files: Other files and folders that each call gets a copy of. Scripts that a command names come
            by themselves. Leave old results out, or a later command may read those.
        links: Files that are too large to copy. The solver must only read them.
        statuses: The exit statuses that are no crash.
        fails_on: A regular expression that marks a call as failed if either log has it. The
            failure messages of ngspice, CalculiX and XFOIL are known without it.
        keep: Keep the folders of good calls too.
        folder: Where the calls' folders go; by default among the temporary files, or in `calls`
            beside a study file.
        home: What those paths are relative to; by default the working folder.
    """

    def __init__(
        self,
        command: str | Sequence[str],
        templates: Name | Sequence[Name] = (),
        outputs: Mapping[str, str | Mapping[str, Any]] | None = None,
        *,
        values: Mapping[str, float | str] | None = None,
        files: Name | Sequence[Name] = (),
        links: Name | Sequence[Name] = (),
        statuses: Sequence[int] = (0,),
        fails_on: str | None = None,
        keep: bool = False,
        folder: Name | None = None,
        home: Name = ".",
    ) -> None:
        self.commands, self._home = list(map(Command.of, _listed(command))), Path(home).absolute()
        if not self.commands or not isinstance(outputs, Mapping) or not outputs:
            raise InboundsError(
                "A Solver needs a command, and outputs such as {'gain': r'gain = (\\S+)'}."
            )
        self.outputs = {str(name): Output.of(name, given) for name, given in outputs.items()}
        if not isinstance(statuses, list | tuple) or not all(
            isinstance(each, int) for each in statuses
        ):
            raise InboundsError(
                f"statuses is a list of whole numbers, such as [0, 1]; not {statuses!r}."
            )
        self.values = _constants(values)
        self.statuses, self.fails_on = sorted(statuses), _failure_pattern(fails_on)
        self._keep, self._folder = keep, None if folder is None else self._home / folder
        placed = self._placed([*_listed(templates), *_listed(files), *_listed(links)])
        self._links = list(self._placed(_listed(links)))
        self.sources = list(placed.values())
        self.templates = {
            place: Template.read(source)
            for place, source in list(placed.items())[: len(_listed(templates))]
        }
        self.files = {
            place: source
            for place, source in (self._placed(self._scripts()) | placed).items()
            if place not in self.templates
            and not set(map(Path, self._links)) & set(Path(place).parents)
        }
        self._refuse_writing_through_links()
        self._unlisted = [file for files in self.unlisted_inputs().values() for file in files]
        self._stamps = self._stamped()

    @property
    def axes(self) -> dict[str, str]:
        """The name of the axis of each output that is a curve."""
        return {name: each.axis_name for name, each in self.outputs.items() if each.is_curve}

    def _stamped(self) -> set[tuple[Path, tuple[int, int]]]:
        return {(file, stamp(file)) for file in [*self.inputs(), *self._unlisted]}

    def _refuse_edits(self) -> None:
        if changed := sorted(self._stamps ^ self._stamped()):
            raise CheckerError(
                f"{changed[0][0]} has changed since the solver was set up, so results would mix."
            )

    def _refuse_writing_through_links(self) -> None:
        written = [
            *(each.file for each in self.outputs.values()),
            *(each.writes for each in self.commands),
            *self.templates,
        ]
        for place in filter(None, written):
            if any(Path(place).is_relative_to(link) for link in self._links):
                raise InboundsError(
                    f"{place} is written in each call, so it cannot be among the links."
                )

    def _scripts(self) -> list[str]:
        """The user's own programs and scripts that the commands name."""
        words = [
            (i, word.text) for command in self.commands for i, word in enumerate(command.words)
        ]
        named = [os.path.normpath(word) for i, word in words if not i or word.endswith(SCRIPTS)]
        return [
            name
            for name in dict.fromkeys(named)
            if is_inside(name) and os.path.isfile(self._home / name)
        ]

    def _placed(self, names: list[str]) -> dict[str, Path]:
        """Each file by its place in a call's folder: the same path if that is inside, or else its name."""
        placed: dict[str, Path] = {}
        for name in names:
            source = self._home / name
            place = Path(name).as_posix() if is_inside(name) else source.resolve().name
            if not source.exists():
                raise InboundsError(f"The solver needs {source}, which is not there.")
            if source.resolve() in (
                self._folder or self._home
            ).resolve().parents or source.samefile(self._home):
                raise InboundsError(
                    f"{name} holds the study itself. List the files that a call needs."
                )
            if place in placed:
                raise InboundsError(f"The solver is given two files named {place}.")
            placed[place] = source
        return placed

    def _with_placeholders(self) -> list[Template]:
        return [*self.templates.values(), *(word for each in self.commands for word in each.words)]

    @property
    def placeholders(self) -> list[Placeholder]:
        return [each for template in self._with_placeholders() for each in template.placeholders]

    def inputs(self) -> Iterator[Path]:
        """Every file, other than a template, on which the answers rest."""
        for source in self.files.values():
            inside = sorted(source.rglob("*")) if source.is_dir() else [source]
            yield from (
                each for each in inside if each.is_file() and "__pycache__" not in each.parts
            )
        outside = (
            word.text for each in self.commands for word in each.words if os.path.isabs(word.text)
        )
        yield from (
            Path(word) for word in outside if word.endswith(SCRIPTS) and os.path.isfile(word)
        )

    @property
    def call_folder(self) -> Path:
        """A path beside every call's own folder, against which a deck's `../x` is resolved."""
        return (self._folder or Path(tempfile.gettempdir())) / "call"

    def texts(self) -> list[str]:
        """The commands, the templates, and the other inputs that are text."""
        commands = [word.text for each in self.commands for word in each.words]
        templates = [each.text for each in self.templates.values()]
        return [*commands, *templates, *map(scannable_text, self.inputs())]

    def unlisted_inputs(self) -> dict[str, list[Path]]:
        """The files that it reads beside `inputs`, under a name for a message."""
        texts = self.texts()
        redirects = [f'include "{each.reads}"' for each in self.commands if each.reads]
        folders = (source for source in self.files.values() if source.is_dir())
        linked = {f"a file behind a link in {each.name}": behind_links(each) for each in folders}
        return (
            included_files([*texts, *redirects], self.call_folder) | start_up_files(texts) | linked
        )

    def check_placeholders(self, designs: list[dict[str, Any]]) -> list[str]:
        """Raise what the typical `designs` would, before any call. Returns the columns that go unused."""
        for template in self._with_placeholders():
            template.check_placeholders([each | self.values for each in designs])
        used = {name for template in self._with_placeholders() for name in template.names}
        if idle := [name for name in self.values if name not in used]:
            raise CheckerError(
                f"No placeholder names the solver's value {idle[0]!r}. {suggestion(idle[0], used)}"
            )
        return [name for name in designs[0] if name not in used]

    def refuse_unknown_programs(self) -> None:
        """One that an earlier command may make is not looked for."""
        for i, command in enumerate(self.commands):
            place = os.path.normpath(command.program)
            started = system.startable([command.program])[0]
            is_own = Path(place).as_posix() in self.files and started == command.program
            may_be_made = i and command.program.startswith("./")
            if not may_be_made and not shutil.which(str(self._home / place) if is_own else started):
                raise CheckerError(
                    f"Cannot start the solver: {started!r} is not found, or may not be run. "
                    "Install it, or give its full path."
                )

    def _prepared(self, design: Mapping[str, Any], number: int) -> Path:
        filled = {place: template.filled(design) for place, template in self.templates.items()}
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
        prefix = time.strftime("call-%Y%m%d-%H%M%S-") + (f"design{number}-" if number else "")
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=self._folder))

        for place, source in self.files.items():
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            if place in self._links:
                system.link(source, folder / place)
            elif source.is_dir():
                shutil.copytree(source, folder / place, dirs_exist_ok=True)
            else:
                shutil.copy2(source, folder / place)
        for place in [*filter(None, (output.file for output in self.outputs.values())), *filled]:
            (folder / place).unlink(missing_ok=True)  # an old result must not pass for a new one
        for place, text in filled.items():
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            (folder / place).write_bytes(text.encode(errors="surrogateescape"))
            if text.startswith("#!"):
                (folder / place).chmod(0o755)
        return folder

    def _run(
        self, design: Mapping[str, Any], folder: Path, timeout: float | None
    ) -> Failure | None:
        began = time.monotonic()
        with (folder / PRINTED).open("wb") as printed, (folder / ERRORS).open("wb") as errors:
            for command in self.commands:
                try:
                    left = timeout and max(1e-3, began + timeout - time.monotonic())
                    status = command.run(design, folder, (printed, errors), left)
                except subprocess.TimeoutExpired:
                    message = f"{command.text!r} did not end within the timeout of {timeout:g} s."
                    return Failure(FailureKind.TIMED_OUT, message)
                except OSError as error:  # at the first command, that says nothing about the design
                    if isinstance(error, FileNotFoundError) and command is not self.commands[0]:
                        message = f"{command.text!r} needs {Path(error.filename).name}, which was not made."
                        return Failure(FailureKind.NO_OUTPUT, message)
                    raise CheckerError(
                        f"Cannot start {command.text!r} in {folder}: {error}."
                    ) from error
                if system.was_stopped(status):
                    return Failure(FailureKind.LOST_WORKER, f"{command.text!r} was told to stop.")
                if status not in self.statuses:
                    said = _text_of(folder / ERRORS).strip().rpartition("\n")[2].strip()[:200]
                    last_words = f", after {said!r}" if said else ""
                    message = f"{command.text!r} exited with status {status}{last_words}."
                    return Failure(FailureKind.CRASHED, message)
        return None

    def _reported_failure(self, folder: Path) -> Failure | None:
        """Known messages are also looked for in the files of outputs, and in any new `.log`."""
        logs = [PRINTED, ERRORS, *filter(None, (each.writes for each in self.commands))]
        others = [output.file for output in self.outputs.values() if output.file]
        others += [file.name for file in folder.glob("*.log") if file.name not in self.files]
        for name in dict.fromkeys([*logs, *others]):
            if (folder / name).is_file():
                text = _text_of(folder / name)
                own = self.fails_on.search(text) if self.fails_on and name in logs else None
                if line := (line_at(own) if own else known_failure(text)):
                    return Failure(FailureKind.REPORTED, f"{name} says {line!r}.")
        return None

    def _read(self, folder: Path) -> Solved:
        found, missing = {}, []
        for name, output in self.outputs.items():
            source = output.file or "what was printed"
            try:
                if not (file := folder / (output.file or PRINTED)).is_file():
                    raise Missing("that file was not written")
                found[name] = output.read(printed_text(file.read_bytes()))
            except Missing as error:
                missing.append(f"{name} is missing from {source}: {error}.")
            except Ambiguous as error:
                raise CheckerError(
                    f"Cannot read {name} from {source}: {error}. The call's files are in {folder}."
                ) from error
        failure = Failure(FailureKind.NO_OUTPUT, " ".join(missing[:3])) if missing else None
        return Solved(found, failure, folder)

    def solve(
        self, design: Mapping[str, Any], timeout: float | None = None, number: int = 0
    ) -> Solved:
        """One call, whose folder is left in place."""
        design = {**design, **self.values}
        try:
            folder = self._prepared(design, number)
        except OSError as error:
            raise CheckerError(f"Cannot make the folder for a call: {error}.") from error
        self._refuse_edits()
        failure = self._run(design, folder, timeout) or self._reported_failure(folder)
        if self._links:  # which the solver read as it ran
            self._refuse_edits()
        return Solved({}, failure, folder) if failure else self._read(folder)

    def __call__(self, batch: Any, timeout: float | None = None) -> pd.DataFrame:
        """The outputs of each design of a table. It raises at the first that fails."""
        return self.numbered(batch, 0, timeout)

    def numbered(self, batch: Any, number: int, timeout: float | None) -> pd.DataFrame:
        """The same, for the design that has this `number` in its study."""
        found = []
        for design in designs_of(batch):
            outputs, failure, folder = self.solve(design, timeout, number)
            if failure:
                raise Failed(f"{failure.message}{_WHERE}{folder}.", failure.kind)
            found.append(outputs)
            if not self._keep:
                shutil.rmtree(folder, ignore_errors=True)
        return pd.DataFrame(found)
