"""The endings of a page's file. This imports nothing slow, so a command can test one at once."""

import os
from pathlib import Path

from inbounds.errors import InboundsError

PAGE_ENDINGS = ".html", ".htm", ""


def is_page(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in PAGE_ENDINGS


def require_page_ending(path: str | os.PathLike[str] | None) -> None:
    if path is not None and not is_page(path):
        raise InboundsError(f"{path} would hold an HTML page. End its name with .html.")
