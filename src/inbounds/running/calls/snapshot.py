"""Giving a worker the user's modules as the caller has them.

Pickle sends a function as its name, and a worker imports that afresh: without `bench.LOAD = 2`, and
from a file that may have been edited since. So the caller lists every value and function in those
modules, and the worker replaces each of its own that differs.

cloudpickle's `register_pickle_by_value` is not enough: it fails on a function whose globals hold a lock or
a solver's handle, and misses a module that is imported within a call.
"""

import contextlib
import importlib
import os
import pickle
import re
import secrets
import socket
import sys
import tempfile
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import cloudpickle

from inbounds.errors import CheckerError
from inbounds.running.calls.importing import forget_if_edited, is_own, loaded, note_imports

DEEPEST = 6  # steps from a module to a value
_FUNCTION_PARTS = ("__code__", "__defaults__", "__kwdefaults__")
_LOCK = threading.Lock()
_scratch_names: set[str] = set()  # what this worker's imports made in the temporary folder
_ready: dict[str, Callable[..., Any]] = {}  # the checker that this worker's modules are set for


class Step(NamedTuple):
    """From an object to a part of it: an attribute, or an item of a dict or list."""

    key: Any
    is_item: bool = False

    def get(self, owner: Any) -> Any:
        if self.is_item:
            return owner[self.key]
        return vars(owner)[self.key] if isinstance(owner, type) else getattr(owner, self.key)

    def set(self, owner: Any, value: Any) -> None:
        if self.is_item:
            owner[self.key] = value
        else:
            setattr(owner, self.key, value)


Route = tuple[Step, ...]


def _pickled(value: Any) -> bytes | None:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:
        return None


def _attributes(thing: Any) -> list[Step]:
    return [Step(name) for name in getattr(thing, "__dict__", ()) if not name.startswith("__")]


def _inner_steps(thing: Any, module: str) -> list[Step]:
    """The parts of a function or class of `module`, which its pickle, a mere name, leaves out."""
    if isinstance(thing, staticmethod | classmethod):
        return [Step("__func__")]
    if isinstance(thing, property):
        return [Step("fget")]
    if not callable(thing) or getattr(thing, "__module__", None) != module:
        return []
    if isinstance(thing, type):
        methods = [
            name for name, each in vars(thing).items() if isinstance(each, types.FunctionType)
        ]
        return list(dict.fromkeys([*_attributes(thing), *map(Step, methods)]))
    if hasattr(thing, "__wrapped__"):
        return [Step("__wrapped__")]
    if isinstance(thing, types.FunctionType):
        return [*map(Step, _FUNCTION_PARTS), *_attributes(thing)]
    return []


def _entries(thing: Any, route: Route, module: str) -> Iterator[tuple[Route, bytes]]:
    """What cannot be pickled, such as a lock or a solver's handle, stays each worker's own."""
    steps = _inner_steps(thing, module)
    is_method = isinstance(thing, staticmethod | classmethod | property)
    if not is_method and (pickled := _pickled(thing)) is not None:
        yield route, pickled
    elif isinstance(thing, dict | list):
        keys = thing if isinstance(thing, dict) else range(len(thing))
        steps = [Step(key, is_item=True) for key in keys if isinstance(key, str | int)]
    elif isinstance(thing, types.SimpleNamespace) or is_own(type(thing)):
        steps = steps or _attributes(thing)
    for step in steps if len(route) < DEEPEST else ():
        yield from _entries(step.get(thing), (*route, step), module)


def _is_own_scratch(value: Any) -> bool:
    """A folder or file that each process makes for itself must not be shared between them."""
    if not isinstance(value, str | PurePath | int):
        return False
    words = re.split(r"[\\/]", str(value))
    return bool(_scratch_names.intersection(words)) or str(os.getpid()) in re.findall(
        r"\d+", str(value)
    )


def _adopt(module: types.ModuleType, route: Route, pickled: bytes) -> None:
    owner: Any = module
    for step in route[:-1]:
        owner = step.get(owner)
    with contextlib.suppress(AttributeError, LookupError):  # the caller may have added it
        own = route[-1].get(owner)
        if _pickled(own) == pickled or _is_own_scratch(own):
            return
        # Pickles of equal things can differ, and some of them cannot be replaced.
        if _pickled(pickle.loads(pickled)) == _pickled(own):
            return
    route[-1].set(owner, pickle.loads(pickled))  # from the caller, never from a file


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _root(module: types.ModuleType) -> Path:
    """The folder that `module` was imported from."""
    file = Path(str(module.__file__))
    return file.parents[module.__name__.count(".") + (file.stem == "__init__")]


@dataclass(frozen=True)
class Snapshot:
    """A checker to send to other processes. Calling it there calls what the caller would have."""

    check: bytes
    values: dict[str, list[tuple[Route, bytes]]]  # by module
    roots: dict[str, Path]
    imported_in_calls: list[str]
    token: str = field(default_factory=secrets.token_hex)
    sender: tuple[str, int] = field(default_factory=_this_process)

    @classmethod
    def of(
        cls,
        check: Callable[..., Any],
        modules: Iterable[types.ModuleType],
        imported_in_calls: Iterable[types.ModuleType],
    ) -> "Snapshot":
        values, roots = {}, {}
        for module in modules:
            name = module.__name__
            parts = (_entries(step.get(module), (step,), name) for step in _attributes(module))
            values[name], roots[name] = [each for part in parts for each in part], _root(module)
        late = [module.__name__ for module in imported_in_calls]
        return cls(cloudpickle.dumps(check), values, roots, late)

    def _import(self) -> None:
        for root in set(self.roots.values()):
            forget_if_edited(root)
            if str(root) not in sys.path:
                sys.path.append(str(root))
        before = set(os.listdir(tempfile.gettempdir()))
        pickle.loads(self.check)
        for name in self.imported_in_calls:
            importlib.import_module(name)
        for root in set(self.roots.values()):
            note_imports(root)
        _scratch_names.update(set(os.listdir(tempfile.gettempdir())) - before)

    def _adopt_values(self) -> None:
        for name, entries in self.values.items():
            for route, pickled in entries if name in sys.modules else ():
                try:
                    _adopt(sys.modules[name], route, pickled)
                except Exception as error:
                    place = ".".join([name, *(str(step.key) for step in route)])
                    raise CheckerError(
                        f"A worker cannot be given {place} as this process has it ({error!r}), so "
                        "it would run another checker. If the file was edited, start Python again; "
                        "or use no workers, or a ThreadPoolExecutor."
                    ) from error

    def load(self) -> Callable[..., Any]:
        if self.sender == _this_process():  # a worker thread, which has the caller's modules
            return loaded(pickle.loads(self.check))
        with _LOCK:
            if self.token not in _ready:
                try:
                    self._import()
                except Exception as error:
                    raise CheckerError(
                        f"A worker cannot load the checker: {error!r}. Use workers=0."
                    ) from error
                self._adopt_values()
                _ready.clear()
                _ready[self.token] = loaded(pickle.loads(self.check))
            return _ready[self.token]

    def __call__(self, *arguments: Any) -> Any:
        return self.load()(*arguments)


class SnapshotOnPickle:
    """A checker for an executor. It stays itself until it is pickled, and arrives as its snapshot."""

    def __init__(self, check: Callable[..., Any], snapshot: Callable[[], Snapshot]) -> None:
        self._check, self._snapshot = check, cache(snapshot)

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, tuple(vars(self._snapshot()).values())

    def __call__(self, *arguments: Any) -> Any:
        return self._check(*arguments)
