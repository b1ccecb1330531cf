"""One of a solver's commands. No shell is involved, so a value is always one word."""

import contextlib
import re
import subprocess
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

from inbounds.errors import InboundsError
from inbounds.running.calls import system
from inbounds.running.calls.program import SCRIPTS
from inbounds.running.solver.outputs import is_inside
from inbounds.running.solver.template import Template

SHELL_WORD = re.compile(r"\|\|?|&&?|;|[\d&]?[<>]\S*")
INTERPRETER = re.compile(
    r"(ba|z|da|k|c|tc)?sh|cmd|powershell|pwsh|python[\d.]*|perl|ruby|node|Rscript|julia"
)
CODE_FLAG = re.compile(r"-[a-zA-Z]{0,3}[ce]|/c|--?(command|eval)", re.I)


def _code_given_to(words: list[Template]) -> list[Template]:
    """The word that the interpreter `words[0]` would run as code, if any.

    Its own flags end at its script, so the `-e` of `sh run.sh -e 3` is the script's.
    """
    for before, word in pairwise(words):
        if CODE_FLAG.fullmatch(before.text):
            return [word]
        is_first_operand = before is words[0] and not word.text.startswith(("-", "+", "/"))
        if is_first_operand or word.text.endswith(SCRIPTS) or before.text == "-m":
            break
    return []


def _runs_a_value(words: list[Template]) -> bool:
    """Whether a placeholder names the program, or is in a text that would be run as code."""
    if words[0].names or system.is_batch_file(words[0].text):
        return any(word.names for word in words)
    interpreters = [
        i for i, word in enumerate(words) if INTERPRETER.fullmatch(Path(word.text).stem)
    ]
    return any(code.names for i in interpreters for code in _code_given_to(words[i:]))


class Command(NamedTuple):
    """`reads` and `writes` are the files that `<` and `>` name."""

    text: str
    words: list[Template]
    reads: str | None
    writes: str | None

    @classmethod
    def of(cls, text: str) -> "Command":
        words, files = system.split(text), dict[str, str]()
        for sign in "<>":
            if sign in words[1:-1]:
                files[sign] = words.pop(words.index(sign) + 1)
                words.remove(sign)
        if not words or any(SHELL_WORD.fullmatch(word) for word in words):
            raise InboundsError(
                f"Cannot run {text!r}: no shell is used. Give several commands as a list; only "
                "'< file' and '> file' are understood, with spaces."
            )
        if ">" in files and (files[">"] == files.get("<") or not is_inside(files[">"])):
            raise InboundsError(
                f"{text!r} must write to a file of its own, within the call's folder."
            )
        templates = [Template(f"the command {text!r}", word) for word in words]
        if _runs_a_value(templates):
            raise InboundsError(
                f"In {text!r}, a value would name the program or be run as code. Use a template."
            )
        return cls(text, templates, files.get("<"), files.get(">"))

    @property
    def program(self) -> str:
        return self.words[0].text

    def run(
        self,
        design: Mapping[str, Any],
        folder: Path,
        logs: tuple[IO[bytes], IO[bytes]],
        seconds: float | None,
    ) -> int:
        """Its exit status. It raises `subprocess.TimeoutExpired`."""
        words = [word.filled(design) for word in self.words]
        words[0] = str(folder / words[0]) if (folder / words[0]).is_file() else words[0]
        with contextlib.ExitStack() as stack:
            source = (
                stack.enter_context((folder / self.reads).open("rb"))
                if self.reads
                else subprocess.DEVNULL
            )
            target = (
                stack.enter_context((folder / self.writes).open("wb")) if self.writes else logs[0]
            )
            process = subprocess.Popen(
                system.startable(words),
                cwd=folder,
                env=system.environment() | {"PWD": str(folder)},
                stdin=source,
                stdout=target,
                stderr=logs[1],
            )
            try:
                return process.wait(seconds)
            finally:
                if process.returncode is None:
                    system.kill_tree(process.pid)
                    process.wait()
