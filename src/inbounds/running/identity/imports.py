"""The user's own source files that some code can import, found by reading it and running nothing."""

import ast
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from inbounds.running.calls.importing import is_local

_LOADERS = re.compile(r"import_module|__import__|spec_from_file_location|run_path|run_module|exec")
LONGEST_PATH = 200


def parsed(source: str | bytes) -> ast.Module | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source)
    except (SyntaxError, ValueError):
        return None


def _texts(tree: ast.AST) -> list[str]:
    """The quoted texts that could name a module, a file or a folder."""
    found = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return [
        x for x in found if isinstance(x, str) and 0 < len(x) < LONGEST_PATH and x.isprintable()
    ]


def _module_files(name: str, folders: Iterable[Path]) -> Iterator[Path]:
    """The files that importing `name` runs, from the first of `folders` that has it."""
    parts = name.split(".")
    for folder in folders:
        places = [folder.joinpath(*parts[: i + 1]) for i in range(len(parts))]
        files = [file for place in places for file in (f"{place}.py", place / "__init__.py")]
        if found := [Path(file) for file in files if os.path.isfile(file)]:
            yield from found
            return


def _added_folders(tree: ast.AST, home: Path) -> list[Path]:
    """Where code that changes `sys.path` may point it: its parent, and any folder that it names."""
    if "sys.path" not in ast.unparse(tree):
        return []
    named = (base / text for base in (home, home.parent, Path.cwd()) for text in _texts(tree))
    return [*filter(os.path.isdir, named), home.parent]


def _loaded_by_call(tree: ast.AST, home: Path, folders: list[Path]) -> Iterator[Path]:
    """What `importlib` and its like may load. A name that is computed may be any file nearby."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for call in calls:
        if not _LOADERS.fullmatch(ast.unparse(call.func).rpartition(".")[2]):
            continue
        for text in _texts(tree):
            yield from _module_files(text.removesuffix(".py").replace("/", "."), folders)
            yield from filter(os.path.isfile, (folder / text for folder in folders))
        if not all(isinstance(argument, ast.Constant) for argument in call.args):
            yield from [*home.glob("*.py"), *home.glob("*/*.py")]


def _imported(tree: ast.AST, home: Path, folders: list[Path]) -> Iterator[Path]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _module_files(alias.name, folders)
        elif isinstance(node, ast.ImportFrom):
            places = [home, *home.parents][node.level - 1 : node.level] if node.level else folders
            for alias in node.names:
                yield from _module_files(".".join(filter(None, [node.module, alias.name])), places)
    yield from _loaded_by_call(tree, home, folders)


def reachable(files: Iterable[Path], fragments: Iterable[tuple[ast.AST, Path]] = ()) -> set[Path]:
    """`files`, and the user's files that they import, or that `fragments` of code in a folder do."""
    found, folders = set[Path](), [Path.cwd(), *(Path(each) for each in sys.path if each)]
    waiting = list(fragments)

    def visit(file: Path) -> None:
        if is_local(str(file := file.resolve())) and file not in found and file.is_file():
            found.add(file)
            if tree := parsed(file.read_bytes()):
                waiting.append((tree, file.parent))

    for file in files:
        visit(file)
    while waiting:
        tree, home = waiting.pop(0)
        if not (home / "__init__.py").exists():  # a script's folder is searched first
            folders.insert(0, home)
        folders = list(dict.fromkeys([*_added_folders(tree, home), *folders]))
        for file in list(_imported(tree, home, folders)):
            visit(file)
    return found
