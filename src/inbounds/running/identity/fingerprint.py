"""A fingerprint of a checker, so that a run folder is not resumed with another one.

It covers code and the values that the code reads. What the code writes to, such as a counter, a log
or a cache, is state, and is left out. Run folders hold its digests, so they must not change;
`modules` covers what it does not follow.
"""

import ast
import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import os
import re
import textwrap
import types
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd
import torch

from inbounds.files.storage import sha256_of
from inbounds.running.calls.importing import NamedFunction, is_local, is_own
from inbounds.running.calls.program import Program
from inbounds.running.checker import PerRow
from inbounds.running.solver.solver import Solver
from inbounds.sets import KnownSet

DEPTH = 10
MOST_BYTES = 2**26  # of a file on a command line
_WRITING = (
    r"(\w+)(?:\.(?:add|append|extend|insert|pop|setdefault|update|clear)\(|\[.*\]\s*[-+]?=(?!=))"
)


def code_steps(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from code_steps(constant)


def _written(function: types.FunctionType) -> set[str]:
    stores = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
    names = {step.argval for step in code_steps(function.__code__) if step.opname in stores}
    with contextlib.suppress(OSError):
        return names | set(re.findall(_WRITING, inspect.getsource(function)))
    return names


def code_of(function: types.FunctionType) -> Iterator[Any]:
    """The syntax tree where there is source, which outlasts a new Python; and the constants run."""
    steps = list(code_steps(function.__code__))
    try:
        yield ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError):
        yield [(step.opname, step.argrepr) for step in steps if " at 0x" not in step.argrepr]
    yield [s.argval for s in steps if "CONST" in s.opname and isinstance(s.argval, int | float)]


class Walk:
    """Goes through a checker's code and all that it reads. `seen` then holds what it met."""

    def __init__(self) -> None:
        self.state: set[str] = set()  # the names that the code seen so far writes to
        self.seen: dict[int, Any] = {}

    def each(self, things: Iterable[Any], depth: int) -> Iterator[Any]:
        for thing in things:
            yield from self.parts(thing, depth + 1)

    def parts(self, thing: Any, depth: int = 0) -> Iterator[Any]:
        if isinstance(thing, bool | int | float | str | bytes | PurePath | enum.Enum | None):
            yield thing
        elif isinstance(thing, np.generic | np.ndarray | torch.Tensor):
            yield thing.tolist() if thing.dtype != object else thing.shape
        elif isinstance(thing, pd.DataFrame | pd.Series):
            yield thing.to_csv()
        elif depth <= DEPTH and id(thing) not in self.seen:
            self.seen[id(thing)] = thing
            yield from self._compound(thing, depth)

    def _compound(self, thing: Any, depth: int) -> Iterator[Any]:
        if isinstance(thing, Program):
            yield thing.command, [_contents(Path(word)) for word in scripts(thing.words())]
        elif isinstance(thing, Solver):
            yield (
                [each.text for each in thing.commands],
                sorted((name, *each.identity) for name, each in thing.outputs.items()),
            )
            yield thing.statuses
            if thing.values:
                yield sorted(thing.values.items())
            if thing.fails_on:
                yield thing.fails_on.pattern
            yield sorted((place, each.text) for place, each in thing.templates.items())
            yield sorted((file.name, sha256_of(file)) for file in thing.inputs())
        elif isinstance(thing, NamedFunction):
            file = thing.locate()[1]
            yield thing.name, _contents(file) if file else thing.source
        elif isinstance(thing, types.FunctionType):
            yield from self._function(thing, depth)
        elif isinstance(thing, functools.partial):
            yield from self.each((thing.func, thing.args, thing.keywords), depth)
        elif isinstance(thing, types.MethodType):
            yield from self.each((thing.__func__,), depth)
            yield from self._object(thing.__self__, depth)
        elif isinstance(thing, tuple | list | dict):
            yield from self.each(thing.items() if isinstance(thing, dict) else thing, depth)
        elif isinstance(thing, set | frozenset):
            yield sorted(repr(list(self.parts(each, depth + 1))) for each in thing)
        elif isinstance(thing, types.ModuleType):
            yield (
                _contents(Path(str(thing.__file__)))
                if is_local(vars(thing).get("__file__"))
                else None
            )
        elif isinstance(thing, type):
            yield from self._class(thing, depth)
        elif hasattr(thing, "__wrapped__"):
            yield from self.each((thing.__wrapped__,), depth)
        elif (
            callable(thing)
            or is_own(type(thing))
            or isinstance(thing, KnownSet | PerRow | types.SimpleNamespace)
        ):
            yield from self._object(thing, depth)

    def _function(self, function: types.FunctionType, depth: int) -> Iterator[Any]:
        if depth > 1 and not is_own(function):
            yield function.__qualname__
            return
        yield from code_of(function) if is_own(function) else [function.__qualname__]
        self.state |= _written(function)
        outside = dict(function.__globals__) if is_own(function) else {}
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):
                outside[name] = cell.cell_contents
        loads = ("LOAD_GLOBAL", "LOAD_DEREF")
        names = {step.argval for step in code_steps(function.__code__) if step.opname in loads}
        yield from self.each([outside.get(name) for name in sorted(names - self.state)], depth)
        yield from self.each((function.__defaults__, function.__kwdefaults__), depth)

    def _class(self, kind: type, depth: int) -> Iterator[Any]:
        yield kind.__qualname__
        members = {
            k: v for each in kind.__mro__[::-1] if is_own(each) for k, v in vars(each).items()
        }
        for name in ("__init__", "__post_init__"):  # what they write is settings, not state
            members.pop(name, None)
        members = {
            k: getattr(v, "fget", None) or getattr(v, "__func__", v) for k, v in members.items()
        }
        methods = [
            v
            for k, v in members.items()
            if inspect.isfunction(v) and (k[:2] != "__" or k == "__call__")
        ]
        yield from self.each(methods, depth)
        yield from self.each(
            [v for k, v in members.items() if k[0] != "_" and k not in self.state], depth
        )

    def _object(self, thing: Any, depth: int) -> Iterator[Any]:
        yield from self.each((thing if isinstance(thing, type) else type(thing),), depth)
        if isinstance(thing, torch.nn.Module):
            yield [value.sum().item() for value in thing.state_dict().values()]
            return
        slots = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        fields = {field.name: getattr(thing, field.name, None) for field in slots}
        fields |= {} if isinstance(thing, type) else getattr(thing, "__dict__", {})
        if not is_own(type(thing)) and not isinstance(thing, KnownSet | types.SimpleNamespace):
            # A library's code is not read, so its counters and logs cannot be told from settings.
            fields = {k: v for k, v in fields.items() if not isinstance(v, int | list | dict)}
        yield from self.each([item for item in fields.items() if item[0] not in self.state], depth)


def scripts(words: list[str]) -> list[str]:
    """The program, and the first file after it, which is what an interpreter runs.

    Later files may be logs that the program writes to.
    """
    module = [
        NamedFunction(words[i + 1], "").locate()[1]
        for i, word in enumerate(words[:-1])
        if word == "-m"
    ]
    files = [str(word) for word in [*module, *words[1:]] if word and os.path.isfile(word)]
    runs = (
        re.fullmatch(
            r"python[\d.]*|py|uv|(ba|z)?sh|node|perl|ruby|julia|Rscript|octave|java|env",
            Path(words[0]).stem,
        )
        if words
        else None
    )
    sources = [
        file
        for file in files
        if Path(file).suffix in (".py", ".sh", ".R", ".jl", ".m", ".js", ".jar")
    ]
    return [*filter(os.path.isfile, words[:1]), *files[: bool(runs)], *sources]


def _contents(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.sha256(opened.read(MOST_BYTES)).hexdigest()


def as_code(check: Any) -> Any:
    return Program(check) if isinstance(check, str) else check


def fingerprint(*checks: Any) -> str:
    parts = [list(Walk().parts(as_code(each))) for each in checks]
    return hashlib.sha256(repr(parts).encode()).hexdigest()
