"""The user's own modules that a checker depends on, and a digest of each."""

import ast
import contextlib
import hashlib
import inspect
import os
import sys
import textwrap
import types
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from inbounds.files.storage import sha256_of
from inbounds.running.calls.importing import NamedFunction, is_local, is_own
from inbounds.running.calls.program import SCRIPTS, Program
from inbounds.running.identity.fingerprint import Walk, as_code, code_steps, scripts
from inbounds.running.identity.imports import parsed, reachable
from inbounds.running.solver.solver import Solver


def _digest(thing: object) -> str:
    return hashlib.sha256(repr(thing).encode()).hexdigest()[:16]


def _file_of(module: Any) -> Path | None:
    file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
    return Path(file).resolve() if file and is_local(file) else None


def loaded_modules(files: set[Path]) -> list[types.ModuleType]:
    """Those of `files` that this process has imported, except its main script."""
    if not files:
        return []
    modules = [module for name, module in list(sys.modules.items()) if not name.startswith("__")]
    return [module for module in modules if _file_of(module) in files]


def _fragment(function: types.FunctionType) -> tuple[ast.AST, Path]:
    """A function's code, or only its imports if the source is gone; and the folder that it is in."""
    steps, tree = code_steps(function.__code__), None
    with contextlib.suppress(OSError):
        tree = parsed(textwrap.dedent(inspect.getsource(function)))
    imports = [
        ast.Import([ast.alias(step.argval)]) for step in steps if step.opname == "IMPORT_NAME"
    ]
    home = Path(function.__code__.co_filename).resolve().parent
    return tree or ast.Module(list(imports), []), home


class Dependencies:
    """Follows `checks` into modules: those that they name, import in a call, or start as a script.

    `settings` are the values that the code reads from such a module, as in `alloys.STRENGTH`.
    """

    def __init__(self, checks: Iterable[Any]) -> None:
        self._walk, self.settings = Walk(), dict[str, Any]()
        unread = [as_code(check) for check in checks]
        while True:
            list(self._walk.each(unread, depth=-1))
            self.imported = reachable([], map(_fragment, self._functions()))
            self.files = self.imported | reachable(self._named_files())
            new = {name: value for name, value in self._read() if name not in self.settings}
            self.settings |= new
            if not (unread := list(new.values())):
                break

    def _seen(self, kind: Any) -> list[Any]:
        return [thing for thing in self._walk.seen.values() if isinstance(thing, kind)]

    def _functions(self) -> list[types.FunctionType]:
        return list(filter(is_own, self._seen(types.FunctionType)))

    def _named_files(self) -> list[Path]:
        files = [named.locate()[1] for named in self._seen(NamedFunction)]
        files += [Path(file) for each in self._seen(Program) for file in scripts(each.words())]
        files += map(_file_of, self._seen(types.ModuleType))
        return [file for file in files if file]

    def _other_scripts(self) -> list[Path]:
        """Each program's first script, unless that is Python. A later one may be a deck that it writes."""
        firsts = []
        for program in self._seen(Program):
            files = map(Path, filter(os.path.isfile, program.words()))
            firsts += [file for file in files if file.suffix in SCRIPTS][:1]
        return [file for file in firsts if file.suffix != ".py"]

    def _read(self) -> list[tuple[str, Any]]:
        steps = [step for each in self._functions() for step in code_steps(each.__code__)]
        words = {step.argval for step in steps if isinstance(step.argval, str)}
        modules = [*filter(_file_of, self._seen(types.ModuleType)), *loaded_modules(self.imported)]
        return [
            (f"{module.__name__}.{name}", vars(module)[name])
            for module in modules
            for name in sorted(words & set(vars(module)))
            if not name.startswith("__")
        ]

    def homes(self) -> set[Path]:
        """`files`, and all that the modules which define the checker's code can import."""
        defined = self._seen(types.FunctionType | type)
        homes = (_file_of(sys.modules.get(thing.__module__)) for thing in defined)
        return self.files | reachable(filter(None, homes))

    def digests(self) -> dict[str, str]:
        """By the name of each file and setting. Comments and layout do not count."""
        sources = defaultdict(list)
        for file in self.files:
            name = file.parent.name if file.stem == "__init__" else file.name
            tree = parsed(source := file.read_bytes())
            sources[name].append(ast.unparse(tree) if tree else repr(source))
        found = {name: _digest(sorted(texts)) for name, texts in sources.items()}
        found |= {str(file): _digest(file.read_bytes()) for file in self._other_scripts()}
        for solver in self._seen(Solver):
            for name, files in solver.unlisted_inputs().items():
                found[name] = _digest([(file.name, sha256_of(file)) for file in files])
        for name, value in self.settings.items():
            if name.rpartition(".")[2] not in self._walk.state:
                walk = Walk()
                walk.state |= self._walk.state
                found[name] = _digest(list(walk.parts(value)))
        return found
