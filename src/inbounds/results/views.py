"""A search's view in its run folder, from which its page can be made again with no calls."""

import json
from pathlib import Path
from typing import Any

from inbounds.errors import InboundsError
from inbounds.files.storage import atomic

VIEW_VERSION = 1


def save_view(view: dict[str, Any], verb: str, folder: Path) -> None:
    with atomic(folder / f"{verb}.view.json") as file:
        file.write_text(json.dumps({"version": VIEW_VERSION} | view), encoding="utf-8")


def load_view(folder: Path, verb: str | None) -> dict[str, Any]:
    """That of the last run of `verb`, or of any."""
    files = sorted(folder.glob(f"{verb or '*'}.view.json"), key=lambda file: file.stat().st_mtime)
    if not files:
        raise InboundsError(
            f"{folder} holds no result of {verb or 'find, optimize or repair'}. Run that with --run-dir."
        )
    try:
        view: dict[str, Any] = json.loads(files[-1].read_bytes())
        is_newer = view["version"] > VIEW_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InboundsError(
            f"{files[-1]} is damaged. Run its command again, to make it anew."
        ) from error
    if is_newer:
        raise InboundsError(f"{files[-1]} is from a newer inbounds. Upgrade to open it.")
    return view
