"""The study file of the running command, whose keys are the defaults of its flags."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from inbounds.asking.study_file import StudyFile
from inbounds.errors import InboundsError


def current() -> StudyFile | None:
    """That which the running command was given."""
    return click.get_current_context().meta.get("study")


def table(key: str) -> dict[str, Any]:
    """One of the running command's study file, to which flags add."""
    return dict(study.keys.get(key, {})) if (study := current()) else {}


def cases() -> Any:
    """Likewise: as `Study` takes them, or the path of their table."""
    study = current()
    own = study.keys.get("cases", {}) if study else {}
    return study.path.parent / own if study and isinstance(own, str) else own


def run_folder(context: click.Context, _: click.Parameter, path: Path) -> Path:
    """A study file stands for its run folder."""
    if context.resilient_parsing or not path.is_file() or not (study := StudyFile.read(path)):
        return path
    if "run_dir" not in study.keys:
        raise InboundsError(f"{path} has no run_dir. Name the run folder itself.")
    context.meta["study"] = study
    return Path(study.flags()["run_dir"])


def is_typed(flag: str) -> bool:
    return click.get_current_context().get_parameter_source(flag) == ParameterSource.COMMANDLINE


def typed_calls() -> int | None:
    """For a question that is no search: the file's budget is not for that."""
    return click.get_current_context().params["calls"] if is_typed("calls") else None


def overridden(flags: dict[str, Any], group: Sequence[str]) -> dict[str, Any]:
    """The flags of a `group` that decides one thing. If any was typed, the file has no say in the others."""
    typed = [name for name in group if is_typed(name)]
    return {name: flags[name] if name in (typed or group) else () for name in group}


def _take_defaults(context: click.Context, _: click.Parameter, path: Path) -> Path:
    if not context.resilient_parsing and (study := StudyFile.read(path)):
        context.meta["study"], context.default_map = study, study.flags()
    return path


data_argument = click.argument(
    "data", type=click.Path(path_type=Path), is_eager=True, callback=_take_defaults
)
