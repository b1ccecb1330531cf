"""Telling UTF-16 and UTF-32 from other text."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, if a mark or the many zero bytes say so."""
    if marked := [name for mark, name in _MARKS.items() if raw.startswith(mark)]:
        return marked[0]
    head = raw[:2_000]
    if head.count(0) <= len(head) / 4:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def any_text(raw: bytes) -> str:
    """What a program wrote. Windows PowerShell, for one, prints UTF-16, and a log may hold any bytes."""
    return raw.decode(wide_encoding(raw) or "utf-8-sig", errors="replace")
