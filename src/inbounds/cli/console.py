"""What the commands share: messages, and their input and output files."""

import os
from pathlib import Path
from typing import Any

import click

from inbounds.errors import InboundsError


def leads() -> bool:
    return os.environ.get("RANK", "0") == "0" or "TORCHELASTIC_RUN_ID" not in os.environ


def say(message: str) -> None:
    if leads():
        click.echo(message, err=True)


def read(path: Path, reading: Any, like: Any = None) -> Any:
    from inbounds.files.reading import read_data

    data, notes = read_data(path, reading, like)
    for note in notes:
        say(note)
    return data


def writable(output: Path | None, *inputs: Path | None) -> None:
    """Fail now rather than after the work."""
    if output is None:
        return
    if any(each and each.resolve() == output.resolve() for each in inputs):
        raise InboundsError(f"{output} is an input, and would be overwritten. Choose another -o.")
    parent = next(folder for folder in output.resolve().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InboundsError(
            f"Cannot write {output}: {parent} is not a folder that you can write to."
        )


def keep(schema: Any, rows: Any, output: Path, label: str) -> str:
    """Save what a failed command had found beside its output, and say where."""
    from inbounds.files.writing import write_samples

    suffix = ".npy" if schema.is_image else output.suffix or ".csv"
    path = output.with_name(f"{output.stem}.{label}{suffix}")
    write_samples(schema, [rows], path, len(rows))
    return str(path)


def fit_figures(model: Any, path: Path) -> dict[str, Any]:
    certificate = model.certificate and model.certificate.to_dict()
    return {
        "model": str(path),
        "status": model.status,
        "queries": model.queries,
        "certificate": certificate,
        "notes": model.notes,
    }
