"""`inbounds calibrate`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

import inbounds
from inbounds.cli import study_file
from inbounds.cli.console import check_outputs
from inbounds.cli.options import FILE, given_option
from inbounds.cli.saving import Saver
from inbounds.cli.searching import run_search, search_options
from inbounds.errors import InboundsError


def _number_or_file(text: Any, home: Path) -> Any:
    if isinstance(text, dict) and isinstance(text.get("file"), str):
        return text | {"file": home / text["file"]}
    try:
        return float(text) if isinstance(text, str) else text
    except ValueError:
        return home / text


def _named(flag: str, texts: tuple[str, ...]) -> dict[str, str]:
    if odd := [text for text in texts if "=" not in text]:
        raise InboundsError(f"{flag} takes OUTPUT=VALUE here, not {odd[0]!r}.")
    return {
        name.strip(): value.strip() for name, _, value in (text.partition("=") for text in texts)
    }


def _measured(texts: tuple[str, ...]) -> Any:
    """As `calibrate` takes them. Flags stand in place of the study file's."""
    if len(texts) == 1 and ("=" not in texts[0] or Path(texts[0]).exists()):
        return Path(texts[0])
    study = study_file.current()
    given, home = _named("--measured", texts), Path()
    if not texts and study:
        given, home = study.keys.get("measured", {}), study.path.parent
    if not given:
        raise InboundsError(
            "Give the measurements: --measured FILE, or measured in the study file."
        )
    if isinstance(given, str):
        return home / given
    return {name: _number_or_file(each, home) for name, each in given.items()}


def _files(measured: Any) -> list[Path]:
    each = measured.values() if isinstance(measured, dict) else [measured]
    given = (one.get("file") if isinstance(one, dict) else one for one in each)
    return [one for one in given if isinstance(one, Path)]


@click.command()
@study_file.data_argument
@click.option(
    "--measured",
    multiple=True,
    metavar="[OUTPUT=]FILE",
    help="A table of measurements; or one output's, as volts=scope.csv or peak_hz=412. Repeatable.",
)
@click.option(
    "--error",
    multiple=True,
    metavar="OUTPUT=STD",
    help="A known standard deviation, as volts=0.01 or volts=2%. Repeatable.",
)
@click.option("--parameters", type=FILE, help="A table for the parameters and their intervals.")
@click.option("--residuals", type=FILE, help="A table for the residuals.")
@given_option
@search_options
def calibrate(measured: tuple[str, ...], error: tuple[str, ...], **flags: Any) -> None:
    """Fit parameters to measurements, with their standard deviations and intervals.

    DATA is a .toml file of the parameters' ranges, or of a whole study.
    """
    from inbounds.asking.measurements import Measurements
    from inbounds.files.writing import write_table

    given, errors = _measured(measured), study_file.table("errors") | _named("--error", error)
    check_outputs("page", "curves", "ask", "parameters", "residuals", inputs=_files(given))
    measurements = Measurements.read(given, errors, flags["reading"])
    places = {name: flags.pop(name) for name in ("parameters", "residuals")}
    if flags.pop("reliability") and study_file.is_typed("reliability"):
        raise InboundsError("calibrate takes no --reliability.")

    def verb(data: Any, valid: Any, **options: Any) -> inbounds.Calibrated:
        fitted, saver = inbounds.calibrate(data, measurements, **options), Saver()
        tables = {
            "parameters": fitted.parameters.reset_index(names="parameter"),
            "residuals": fitted.residuals,
        }
        for name, place in places.items():
            if place and len(fitted.rows):
                saver.save(partial(write_table, tables[name]), place)
        saver.finish()
        return fitted

    run_search(verb, 1, flags)
