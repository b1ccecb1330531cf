"""Bytes as text: a file that a user saved, or what a program printed."""

import itertools
import json
import re
from pathlib import Path

import charset_normalizer

from inbounds.errors import InboundsError

MAX_TEXT_BYTES = 2 * 2**30


def printed_text(raw: bytes) -> str:
    """UTF-8, or the UTF-16 of Windows PowerShell. A log may hold any other bytes, which are replaced."""
    return raw.decode(json.detect_encoding(raw), errors="replace")


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    """A file's text with plain line endings. A guessed code page is put in `notes`."""
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InboundsError(
                f"{path} is over the limit of 2 GiB for text. Use Parquet, or a sample."
            )
        raw = path.read_bytes()
    except OSError as error:
        raise InboundsError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        text = raw.decode(encoding or json.detect_encoding(raw))
    except (LookupError, UnicodeError) as error:
        if encoding:
            raise InboundsError(
                f"Cannot read {path} as {encoding}: {error}. Check --encoding."
            ) from error
        text = _legacy_text(path, raw, notes)
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InboundsError(f"{path} is not a text file. Give it the ending of its real format.")
    text = text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n")
    if "\r" in text and "\n" in text:  # one inside quotes is then part of a cell
        return re.sub(r'("[^"]*")|\r', lambda found: found[1] or "\n", text)
    return text.replace("\r", "\n")


def _legacy_text(path: Path, raw: bytes, notes: list[str]) -> str:
    lenient = raw.decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InboundsError(
            f"{path} is UTF-8 but for a stray byte on line {line}. Correct it, or pass --encoding."
        )
    words = b" ".join(
        itertools.islice(
            dict.fromkeys(re.findall(rb"[^,;\t\r\n\"|]*[\x80-\xff][^,;\t\r\n\"|]*", raw[: 2**20])),
            500,
        )
    )
    # By itself the library misreads half of Western headers, which have few accents in a row.
    western = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words)
    best = None if western else charset_normalizer.from_bytes(words).best()
    encoding = "cp1252" if western else best.encoding if best else "ascii"
    try:
        text = raw.decode(encoding)
    except UnicodeError as error:
        raise InboundsError(
            f"{path} is not UTF-8. Name its code page, as in --encoding cp1252."
        ) from error
    notes.append(
        f"{path.name} is not UTF-8; read it as {encoding}, which gives "
        f"{words.decode(encoding, 'replace')[:40]!r}. If that looks wrong, pass --encoding."
    )
    return text
