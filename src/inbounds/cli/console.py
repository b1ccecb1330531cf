"""What the commands share: messages, and their input and output files."""

import contextlib
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import click

from inbounds.asking.study_file import names_function
from inbounds.cli import study_file
from inbounds.errors import InboundsError
from inbounds.wording import counted

CHECKPOINTS = (
    "rows", "flow", "draft", "plain", "constraint", "seed", "attempts", "shaped", "student",
    "earlier", "invalid", "held-out",
)  # fmt: skip
SCOPE = "[0-9a-f][0-9a-f]*"


def leads() -> bool:
    return os.environ.get("RANK", "0") == "0" or "TORCHELASTIC_RUN_ID" not in os.environ


def say(message: str) -> None:
    if leads():
        with contextlib.suppress(OSError):  # the terminal may have been closed
            click.echo(message, err=True)


def read(path: Path, reading: Any, like: Any = None) -> Any:
    from inbounds.files.reading import read_with_notes

    return read_with_notes(path, reading, say, like)


def _cheap_inputs(source: Any) -> list[Path]:
    """Of a `Solver`, or of a text that names a function, a table or a run folder."""
    from inbounds.running.calls.importing import NamedFunction

    if not isinstance(source, str):
        return list(getattr(source, "sources", ()))
    if names_function(source):
        return list(filter(None, [NamedFunction.parse(source).locate()[1]]))
    return [Path(source, name) for name in ("", "run.json", "ledger.sqlite")]


def _inputs(flags: dict[str, Any], outputs: Collection[str]) -> Iterator[Path]:
    """Every file that the command line names to be read, the checker's code included."""
    from inbounds.running.calls.importing import NamedFunction
    from inbounds.running.calls.program import Program

    if study := study_file.current():
        yield from (study.data, study.path.parent / study.keys.get("rules_file", study.path.name))
        yield from [cases] if isinstance(cases := study_file.cases(), Path) else []
        yield from solver.sources if (solver := study.solver()) else ()
        yield from _cheap_inputs(study.cheap())
    yield from _cheap_inputs(flags.get("cheap"))
    for name, value in flags.items():
        if not value or name in outputs:
            continue
        if name == "run_dir":
            yield from (value / file for file in ("run.json", "ledger.sqlite"))
            for each in CHECKPOINTS:  # and the same for other examples, rules or settings
                yield from [
                    value / f"{each}.safetensors",
                    *value.glob(f"{each}-{SCOPE}.safetensors"),
                ]
        elif isinstance(value, Path):
            yield from [value, *value.rglob("*.png")] if value.is_dir() else [value]
        elif name.endswith("_cmd"):
            yield from filter(os.path.isfile, map(Path, Program(value).words()))
        elif name in ("valid", "simulate", "distance", "classifier", "second", "draw"):
            yield from filter(None, [NamedFunction.parse(value).locate()[1]])


def _same(a: Path, b: Path) -> bool:
    return a.resolve() == b.resolve() or (a.exists() and b.exists() and a.samefile(b))


def check_outputs(*names: str, inputs: Collection[Path] = ()) -> None:
    """Fail now, rather than after the work or over an input. `names` are flags beside -o."""
    flags, names = click.get_current_context().params, ("output", *names)
    taken = [*_inputs(flags, names), *inputs]
    for output in filter(None, map(flags.get, names)):
        if any(_same(each, output) for each in taken):
            raise InboundsError(
                f"{output} is an input or another output, and would be overwritten. Choose another name."
            )
        parent = next(folder for folder in output.resolve().parents if folder.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise InboundsError(
                f"Cannot write {output}: {parent} is not a folder that you can write to."
            )
        taken.append(output)


def put_table(table: Any, output: Path | None, emit: Any, text: str = "") -> None:
    """To `output`, or else to standard output: as CSV, unless there is a `text` for it, or as JSON."""
    from inbounds.files.writing import as_csv, write_table
    from inbounds.reports.scene import cells_of

    if output:
        write_table(table, output)
        emit(f"{text}\nSaved {output}".strip(), {"rows": len(table), "files": [str(output)]})
        return
    cells = {
        str(name): [None if x is None else x == "True" for x in cells_of(each)]
        if each.dtype.kind == "b"
        else cells_of(each)
        for name, each in table.items()
    }
    rows = [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]
    emit(text or as_csv(table, header=True).removesuffix("\n"), {"rows": rows})


def fit_figures(model: Any, path: Path) -> dict[str, Any]:
    certificate = model.certificate and model.certificate.to_dict()
    return {
        "model": str(path),
        "status": model.status,
        "queries": model.queries,
        "certificate": certificate,
        "notes": model.notes,
    }


def report_waiting(
    text: str, figures: dict[str, Any], asked: Any, file: Path | None, emit: Any
) -> None:
    if asked is None:
        emit(
            f"{text} It needs more results: repeat the command with --ask FILE.",
            figures | {"asked": 0},
        )
        return
    then = "Fill in its empty columns, and repeat the command with --tell and that file."
    emit(
        f"{text} Wrote {counted(len(asked), 'row')} to {file}.\n{then}",
        figures | {"asked": len(asked)},
    )
