"""Importing the user's code as it is now, even in a worker that has seen an older version."""

import importlib
import os
import pickle
import secrets
import sys
import threading
import time
import traceback
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import cloudpickle

from inbounds.checking.checker import PerRow
from inbounds.errors import CheckerError, InboundsError, suggestion

_LOCK = threading.RLock()
_STARTED = time.time()
_imported_at: dict[Path, float] = {}


def is_local(file: str | None) -> bool:
    """Whether `file` is the user's own source, and not that of an installed library."""
    libraries = (os.path.dirname(os.__file__), str(Path(__file__).parent.parent))
    installed = (
        not file
        or "-packages" in file
        or file.startswith(tuple(each + os.sep for each in libraries))
    )
    return not installed and str(file).endswith(".py")


def _forget_if_edited(folder: Path) -> None:
    """Drop the modules under `folder` if any of them has changed since they were imported."""
    files = {
        name: vars(module).get("__file__")
        for name, module in list(sys.modules.items())
        if isinstance(module, types.ModuleType) and not name.startswith("__")
    }
    own = {
        name: Path(str(file))
        for name, file in files.items()
        if is_local(file) and folder in Path(str(file)).parents
    }
    since, _imported_at[folder] = _imported_at.get(folder, _STARTED), time.time()
    if any(file.exists() and file.stat().st_mtime > since for file in own.values()):
        for name in own:
            del sys.modules[name]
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
    _forget_if_edited(folder)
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
    if not callable(getattr(module, name, None)):
        known = [each for each, value in vars(module).items() if callable(value)]
        raise CheckerError(f"{source} has no function {name!r}. {suggestion(name, known)}")
    function: Callable[..., Any] = getattr(module, name)
    return function


class Fresh:
    """`check` for an executor. Pickle names a function's module, and a worker may hold an old one."""

    def __init__(self, check: Callable[..., Any]) -> None:
        inner = check.function if isinstance(check, PerRow) else check
        name = getattr(getattr(inner, "func", inner), "__module__", None) or ""
        file = getattr(sys.modules.get(name), "__file__", None)
        self._folder = Path(file).parents[name.count(".")] if file and is_local(file) else None
        self._check: Any = check
        self._token, self._sender = secrets.token_hex(), os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        pickled = self._check if isinstance(self._check, bytes) else cloudpickle.dumps(self._check)
        return vars(self) | {"_check": pickled}

    def __call__(self, *arguments: Any) -> Any:
        with _LOCK:
            if isinstance(self._check, bytes):
                if self._folder and os.getpid() != self._sender:
                    _refresh(self._token, self._folder)
                try:
                    self._check = pickle.loads(self._check)  # from the sender, never from a file
                except Exception as error:
                    raise CheckerError(f"A worker cannot load the checker: {error!r}.") from error
        return self._check(*arguments)


@cache
def _refresh(token: str, folder: Path) -> None:
    _forget_if_edited(folder)
