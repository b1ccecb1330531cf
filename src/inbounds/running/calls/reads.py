"""Which data files a Python function opens during a call, seen through an audit hook (PEP 578)."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

_current = threading.local()
_NOT_DATA = (".py", ".pyc", ".so", ".pyd", ".dll")
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", os.path.dirname(os.__file__))


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (opened := getattr(_current, "opened", None)) is not None:
        path, _, flags = arguments
        if not isinstance(path, int):
            opened.append(
                (os.path.abspath(os.fsdecode(path)), bool(flags & (os.O_WRONLY | os.O_RDWR)))
            )


@cache
def _install_hook() -> None:
    """A hook cannot be removed, so there is one for the whole process."""
    sys.addaudithook(_on_audit_event)


def _is_data(path: str) -> bool:
    return not (path.endswith(_NOT_DATA) or path.startswith(_SYSTEM) or "-packages" in path)


@contextlib.contextmanager
def files_read() -> Iterator[set[str]]:
    """Once the block has ended, the set holds the data files that this thread read and did not write."""
    _install_hook()
    found, outer = set[str](), getattr(_current, "opened", None)
    opened = _current.opened = list[tuple[str, bool]]()
    try:
        yield found
    finally:
        _current.opened = outer
        written = {path for path, writes in opened if writes}
        found.update(path for path, _ in opened if path not in written and _is_data(path))
