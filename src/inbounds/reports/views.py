"""Each question's view in its run folder, from which its page can be made again with no calls."""

import json
from pathlib import Path
from typing import Any

from inbounds.compat.folders import verb_of
from inbounds.errors import InboundsError
from inbounds.files.storage import atomic

VIEW_VERSION = 1


def save_view(view: dict[str, Any], verb: str, question: int, folder: Path) -> None:
    with atomic(folder / f"{verb}-{question}.view.json") as file:
        file.write_text(json.dumps({"version": VIEW_VERSION} | view), encoding="utf-8")


def load_view(folder: Path, verb: str | None, question: int | None) -> dict[str, Any]:
    """That of the `question` with this number; by default the last one, of `verb` or of any."""
    files = folder.glob(f"*-{question}.view.json" if question else "*.view.json")
    if not (wanted := [file for file in files if verb in (None, verb_of(file))]):
        what = (verb or "find, optimize or repair") + f" as question {question}" * bool(question)
        raise InboundsError(f"{folder} holds no result of {what}. Run that with --run-dir.")
    file = max(wanted, key=lambda file: file.stat().st_mtime_ns)
    try:
        view: dict[str, Any] = json.loads(file.read_bytes())
        is_newer = view["version"] > VIEW_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InboundsError(
            f"{file} is damaged. Run its command again, to make it anew."
        ) from error
    if is_newer:
        raise InboundsError(f"{file} is from a newer inbounds. Upgrade to open it.")
    return view
