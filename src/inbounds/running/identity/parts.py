"""What a fingerprint is made of, so that a refusal can name the part that has changed."""

import hashlib
import sys
import types
from collections import defaultdict
from pathlib import Path
from typing import Any

from inbounds.files.storage import sha256_of
from inbounds.running.calls.importing import NamedFunction, is_local, is_own
from inbounds.running.calls.program import Program
from inbounds.running.checker import PerRow
from inbounds.running.identity.fingerprint import (
    code_of,
    code_steps,
    fingerprint,
    scripts,
)
from inbounds.running.identity.modules import Dependencies
from inbounds.running.solver.solver import Solver


def _of_solver(solver: Solver) -> dict[str, Any]:
    return {
        "the solver's command": [each.text for each in solver.commands],
        "the solver's statuses": solver.statuses,
        "the solver's fails_on": solver.fails_on and solver.fails_on.pattern,
        **{f"the output {name}": each.identity for name, each in solver.outputs.items()},
        **{f"the solver's value {name}": value for name, value in solver.values.items()},
        **{place: each.text for place, each in solver.templates.items()},
        **{file.name: sha256_of(file) for file in solver.inputs()},
    }


def _of_function(function: types.FunctionType) -> dict[str, Any]:
    steps = code_steps(function.__code__)
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} & {*function.__globals__}
    return {f"the function {function.__name__}": list(code_of(function))} | {
        f"{name}, which {function.__name__} uses,": fingerprint(function.__globals__[name])
        for name in sorted(read)
    }


def _parts(check: Any) -> dict[str, Any]:
    if isinstance(check, PerRow):
        return _parts(check.function)
    if isinstance(check, Solver):
        return _of_solver(check)
    if isinstance(check, str):
        files = map(Path, scripts(Program(check).words()))
        return {"the command": check} | {file.name: sha256_of(file) for file in files}
    if isinstance(check, NamedFunction):
        file = check.locate()[1]
        return {"the function's name": check.name} | ({file.name: sha256_of(file)} if file else {})
    return _of_function(check) if isinstance(check, types.FunctionType) and is_own(check) else {}


def parts_of(check: Any) -> dict[str, str]:
    """A digest of each part, by its name in words. They explain a change, and never decide one."""
    return {k: hashlib.sha256(repr(v).encode()).hexdigest()[:16] for k, v in _parts(check).items()}


def as_named(check: Any) -> str:
    """The fingerprint that a Python function has on the command line, as `file.py:function`; or ""."""
    function = check.function if isinstance(check, PerRow) else check
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    file, name = getattr(module, "__file__", None), getattr(function, "__name__", "")
    if not file or not is_local(file) or getattr(module, name, None) is not function:
        return ""
    if not Path(file).is_file():
        return ""
    named = NamedFunction(str(Path(file).resolve()), name)
    return fingerprint(PerRow(named) if isinstance(check, PerRow) else named, None)


def origin_of(check: Any) -> dict[str, str]:
    """The check in words, and the SHA-256 of each of its files, as `sha256sum` gives it."""
    check = check.function if isinstance(check, PerRow) else check
    if check is None:
        return {}
    files = sorted(Dependencies([check]).files)
    if isinstance(check, Solver):
        found = {"Command": "; ".join(each.text for each in check.commands)}
        found |= {f"Value of {name}": str(value) for name, value in check.values.items()}
        included = (file for own in check.unlisted_inputs().values() for file in own)
        files = [*filter(Path.is_file, check.sources), *check.inputs(), *included]
    elif isinstance(check, str):
        found, files = {"Command": check}, [*map(Path, scripts(Program(check).words())), *files]
    else:
        name = getattr(check, "__qualname__", type(check).__name__)
        files += [Path(check.__code__.co_filename)] if hasattr(check, "__code__") else []
        found = {"Function": check.name if isinstance(check, NamedFunction) else name}
    # By name, since a report leaves the machine. Of namesakes, each hash is listed.
    hashes = defaultdict[str, dict[str, None]](dict)
    for file in filter(Path.is_file, files):
        hashes[f"SHA-256 of {file.name}"][sha256_of(file)] = None
    return found | {name: ", ".join(own) for name, own in hashes.items()}
