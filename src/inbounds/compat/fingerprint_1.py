"""The fingerprint that version 1 run folders hold. It must keep giving the same digests."""

import functools
import hashlib
import inspect
import os
import re
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from inbounds.running.calls.importing import NamedFunction
from inbounds.running.calls.program import Program
from inbounds.running.identity.fingerprint import code_steps
from inbounds.sets import KnownSet

DEPTH = 6


def _changes(source: str, name: str) -> bool:
    """Whether `source` writes to the list or dict called `name`, as it would to a log or a cache."""
    writing = r"\.(append|extend|insert|pop|setdefault|update)\(|\[.*\]\s*[-+]?=(?!=)"
    return bool(re.search(rf"\b{name}({writing})", source))


def _function_parts(function: types.FunctionType, depth: int) -> Iterator[Any]:
    steps = list(code_steps(function.__code__))
    try:
        source = inspect.getsource(function)
    except OSError:
        source = ""
    yield source or [step.opname for step in steps]
    yield [
        step.argval
        for step in steps
        if isinstance(step.argval, int | float) and "CONST" in step.opname
    ]
    outside = inspect.getclosurevars(function).nonlocals
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF")}
    counters = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for name in sorted(names - counters):
        value = outside.get(name, function.__globals__.get(name))
        if isinstance(value, list | dict) and source and not _changes(source, name):
            value = tuple(value.items() if isinstance(value, dict) else value)
        if (
            not inspect.isfunction(value)
            or name in outside
            or value.__module__ == function.__module__
        ):
            yield from _parts(value, depth + 1)
    yield from _parts(function.__defaults__, depth + 1)


def _parts(thing: Any, depth: int = 0) -> Iterator[Any]:
    """Code and the constants that it reads. Counters, logs and caches are state, and left out."""
    if depth > DEPTH:
        return
    if isinstance(thing, Program):
        yield thing.command
        yield [Path(word).read_bytes() for word in thing.words()[:2] if os.path.isfile(word)]
    elif isinstance(thing, NamedFunction):
        yield (
            thing.name,
            Path(thing.source).read_bytes() if os.path.isfile(thing.source) else thing.source,
        )
    elif isinstance(thing, bool | int | float | str | np.number | np.ndarray | torch.Tensor):
        yield thing.tolist() if hasattr(thing, "tolist") else thing
    elif isinstance(thing, types.FunctionType):
        yield from _function_parts(thing, depth)
    elif isinstance(thing, functools.partial):
        yield from _parts((thing.func, *thing.args, *sorted(thing.keywords.items())), depth + 1)
    elif isinstance(thing, types.MethodType):
        yield from _parts((thing.__func__, thing.__self__), depth + 1)
    elif isinstance(thing, tuple):
        for item in thing:
            yield from _parts(item, depth + 1)
    elif isinstance(thing, torch.nn.Module):
        yield from _parts(tuple(value.sum() for value in thing.state_dict().values()), depth + 1)
    elif isinstance(thing, KnownSet) or (callable(thing) and not isinstance(thing, type)):
        yield type(thing).__qualname__
        fields = getattr(thing, "__dict__", {}).values()
        # An object's integer fields are nearly always counters of its own calls.
        counts = () if isinstance(thing, KnownSet) else (int,)
        yield from _parts(tuple(each for each in fields if not isinstance(each, counts)), depth + 1)


def fingerprint(*checks: Any) -> str:
    parts = [list(_parts(Program(each) if isinstance(each, str) else each)) for each in checks]
    return hashlib.sha256(repr(parts).encode()).hexdigest()
