"""What a run folder keeps for its pages: each question's view, and what `relax` found."""

import decimal
import json
from pathlib import Path
from typing import Any

import pandas as pd

from inbounds.compat.folders import as_view, verb_of
from inbounds.errors import InboundsError
from inbounds.files.storage import write_text
from inbounds.wording import shown

VIEW_VERSION, RELAXED_VERSION, RELAXED = 2, 1, "relaxed.json"
MOST_NAMED = 8  # columns of a design, in a line of a table


def _save(contents: dict[str, Any], version: int, path: Path) -> None:
    write_text(path, json.dumps({"version": version} | contents))


def _load(file: Path, version: int) -> dict[str, Any]:
    try:
        contents: dict[str, Any] = json.loads(file.read_bytes())
        is_newer = contents["version"] > version
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InboundsError(
            f"{file} is damaged. Run its command again, to make it anew."
        ) from error
    if is_newer:
        raise InboundsError(f"{file} is from a newer inbounds. Upgrade to open it.")
    return contents


def save_view(view: dict[str, Any], verb: str, question: int, folder: Path) -> None:
    _save(view, VIEW_VERSION, folder / f"{verb}-{question}.view.json")


def view_files(folder: Path, verb: str | None = None, question: int | None = None) -> list[Path]:
    """Those of `verb` and of the `question` with this number, or of any; the oldest first."""
    files = folder.glob(f"*-{question}.view.json" if question else "*.view.json")
    wanted = (file for file in files if verb in (None, verb_of(file)))
    return sorted(wanted, key=lambda file: file.stat().st_mtime_ns)


def load_view(folder: Path, verb: str | None, question: int | None) -> dict[str, Any]:
    if not (files := view_files(folder, verb, question)):
        what = (verb or "find, optimize or repair") + (
            f" as question {question}" if question else ""
        )
        raise InboundsError(f"{folder} holds no result of {what}. Run that with --run-dir.")
    view = _load(files[-1], VIEW_VERSION)
    try:
        return as_view(view)
    except (KeyError, TypeError, AttributeError) as error:
        raise InboundsError(f"{files[-1]} is damaged. Run its command again.") from error


def _rounded_away(limit: float, today: float) -> float:
    """To six digits, and away from `today`, so that the design which proves it still passes."""
    rounding = decimal.ROUND_CEILING if limit > today else decimal.ROUND_FLOOR
    return float(decimal.Context(6, rounding).create_decimal(repr(float(limit))))


def relaxed_lines(table: pd.DataFrame) -> list[list[str]]:
    """What `Study.relax` returns, in words."""
    lines = [["Rule", "With the others kept", "A verified design"]]
    for rule, (limit, today, *cells) in zip(
        table.index, table.itertuples(index=False), strict=True
    ):
        told = "It need not move"
        if limit != today:
            told = f"{today:.6g} must become {_rounded_away(limit, today):.6g}"
        named = [
            f"tightest at {cell}"
            if name == "at" and isinstance(cell, str)
            else f"{name} = {shown(cell)}"
            for name, cell in zip(table.columns[2 : 2 + MOST_NAMED], cells, strict=False)
            if not pd.isna(cell)
        ]
        lines.append([rule, "No design was found" if pd.isna(limit) else told, ", ".join(named)])
    return lines


def save_relaxed(table: pd.DataFrame, rules: list[str], folder: Path) -> None:
    _save(
        {"rules": sorted(rules), "lines": relaxed_lines(table)}, RELAXED_VERSION, folder / RELAXED
    )


def load_relaxed(folder: Path, rules: list[str]) -> list[list[str]]:
    """No lines, unless it was asked under these very `rules`."""
    saved = _load(folder / RELAXED, RELAXED_VERSION) if (folder / RELAXED).exists() else {}
    return list(saved["lines"]) if saved and saved["rules"] == rules else []
