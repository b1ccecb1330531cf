"""Importing the user's code as it is now, even in a worker that has seen an older version."""

import importlib
import os
import secrets
import sys
import threading
import traceback
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from inbounds.errors import CheckerError, InboundsError, suggestion
from inbounds.running.calls.mirror import stamp
from inbounds.running.checker import PerRow

_LOCK = threading.RLock()
_stamps: dict[Path, tuple[int, int]] = {}  # of each module's file, as it was imported


def is_local(file: str | None) -> bool:
    """Whether `file` is the user's own source, and not that of an installed library."""
    libraries = (os.path.dirname(os.__file__), str(Path(__file__).parents[2]))
    installed = (
        not file
        or "-packages" in file
        or file.startswith(tuple(each + os.sep for each in libraries))
    )
    return not installed and str(file).endswith(".py")


def is_own(thing: Any) -> bool:
    """Whether a function or class is the user's own code. A notebook's has no file."""
    module = sys.modules.get(getattr(thing, "__module__", None) or "")
    return (
        module is None
        or module.__name__ == "__main__"
        or is_local(getattr(module, "__file__", None))
    )


def _modules_under(folder: Path) -> dict[str, Path]:
    files = {
        name: vars(module).get("__file__")
        for name, module in list(sys.modules.items())
        if isinstance(module, types.ModuleType) and not name.startswith("__")
    }
    return {
        name: Path(str(file))
        for name, file in files.items()
        if is_local(file) and folder in Path(str(file)).parents
    }


def note_imports(folder: Path) -> None:
    """Remember the size and time of each file, so that no clock need agree with the drive's."""
    for file in _modules_under(folder).values():
        _stamps.setdefault(file, stamp(file))


def forget_if_edited(folder: Path) -> None:
    """Drop the modules under `folder` if any of them has changed since `note_imports`."""
    note_imports(folder)
    own = _modules_under(folder)
    if any(_stamps[file] != stamp(file) for file in own.values()):
        for name, file in own.items():
            del sys.modules[name]
            _stamps.pop(file, None)
        importlib.invalidate_caches()


@dataclass(frozen=True)
class NamedFunction:
    """`file.py:function` or `module:function`, imported once in each process that calls it."""

    source: str
    name: str
    token: str = field(default_factory=secrets.token_hex)

    @classmethod
    def parse(cls, text: str) -> "NamedFunction":
        source, _, name = text.rpartition(":")
        if not source or not name.isidentifier():
            raise InboundsError(f"Name the function as file.py:function, not {text!r}.")
        if source.endswith(".py") and not Path(source).is_file():
            raise InboundsError(f"There is no file {source}.")
        return cls(str(Path(source).resolve()) if source.endswith(".py") else source, name)

    def locate(self) -> tuple[Path, Path | None]:
        """The folder that it is imported from, and its file, found without importing anything."""
        if self.source.endswith(".py"):
            return Path(self.source).parent, Path(self.source)
        places, spec = [os.getcwd(), *sys.path], None
        for part in self.source.split("."):
            spec = PathFinder.find_spec(part, places)
            places = list(spec.submodule_search_locations or []) if spec else []
        if not spec or not spec.origin:
            return Path.cwd(), None
        file = Path(spec.origin)
        return file.parents[self.source.count(".") + (file.stem == "__init__")], file

    def __call__(self, *arguments: Any) -> Any:
        return loaded(self)(*arguments)


def loaded(check: Callable[..., Any]) -> Callable[..., Any]:
    """`check` with any named function in it imported."""
    if isinstance(check, PerRow):
        return PerRow(loaded(check.function))
    with _LOCK:
        return _import(check) if isinstance(check, NamedFunction) else check


@cache
def _import(named: NamedFunction) -> Callable[..., Any]:
    source, name, (folder, _) = named.source, named.name, named.locate()
    forget_if_edited(folder)
    sys.path.insert(0, str(folder) if source.endswith(".py") else os.getcwd())
    try:
        if source.endswith(".py"):  # from the text, since cached bytecode can miss a quick edit
            module = types.ModuleType(f"_checker_{Path(source).stem}")
            module.__file__, sys.modules[module.__name__] = source, module
            exec(compile(Path(source).read_bytes(), source, "exec"), vars(module))
        else:
            module = importlib.import_module(source)
    except (Exception, SystemExit) as error:
        where = "".join(traceback.format_exception(error, limit=-1)[1:])
        raise CheckerError(f"Cannot import {source}:\n{where}") from error
    note_imports(folder)
    if not callable(getattr(module, name, None)):
        known = [each for each, value in vars(module).items() if callable(value)]
        raise CheckerError(f"{source} has no function {name!r}. {suggestion(name, known)}")
    function: Callable[..., Any] = getattr(module, name)
    return function
