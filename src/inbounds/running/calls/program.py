"""An external program as a batch function. It is started without a shell."""

import csv
import io
import os
import shlex
import subprocess
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from inbounds.errors import CheckerError
from inbounds.files.unicode import wide_encoding
from inbounds.files.words import SPREADSHEET_TRUTHS, VERDICTS


def _printed(raw: bytes) -> str:
    """Windows PowerShell, for one, prints UTF-16."""
    return raw.decode(wide_encoding(raw) or "utf-8-sig", errors="replace")


@dataclass(frozen=True)
class Program:
    """It reads rows as CSV, and prints one verdict a line."""

    command: str

    def words(self, windows: bool = os.name == "nt") -> list[str]:
        lexer = shlex.shlex(self.command, posix=True)
        lexer.whitespace_split, lexer.commenters = True, ""
        if windows:  # where a backslash is part of a path, and so is an apostrophe
            lexer.escape, lexer.quotes = "", '"'
        try:
            return list(lexer)
        except ValueError as error:
            raise CheckerError(f"Cannot read the command {self.command!r}: {error}.") from error

    def __call__(self, batch: Any, *labels: Any) -> Any:
        if not isinstance(batch, pd.DataFrame):
            batch = pd.DataFrame(np.asarray(batch).reshape(len(batch), -1))
        # With all the digits that an output file will have.
        batch = batch.astype(dict.fromkeys(batch.select_dtypes(["float32", "float16"]), "float64"))
        batch = batch.assign(label=labels[0]) if labels else batch
        rows = batch.to_csv(index=False, lineterminator="\n")
        if "\r" in rows:  # which pandas leaves unquoted, and a reader takes for the end of a row
            rows = batch.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        try:
            done = subprocess.run(self.words() or [""], input=rows.encode(), capture_output=True)
        except OSError as error:
            raise CheckerError(f"Cannot start the checker {self.command!r}: {error}.") from error
        if done.returncode:
            said = _printed(done.stderr)[-4000:]
            raise ChildProcessError(f"The program exited with status {done.returncode}.\n{said}")
        return self._answers(_printed(done.stdout), len(batch))

    def _answers(self, printed: str, rows: int) -> Any:
        words = [line.strip().lower() for line in printed.strip().splitlines()]
        odd = [word for word in words if word not in VERDICTS]
        if odd or len(words) != rows:
            raise CheckerError(
                f"The checker printed {repr(odd[0][:80]) if odd else f'{len(words)} lines'} for "
                f"{rows} rows. It must skip the header and print one verdict a row: 1 or 0, "
                "true or false."
            )
        return [VERDICTS[word] for word in words]


class SimulatorProgram(Program):
    """It prints CSV with a header. An empty cell or `nan` says that the solver failed."""

    def _answers(self, printed: str, rows: int) -> Any:
        header, *lines = list(csv.reader(io.StringIO(printed.lstrip(), newline=None))) or [[]]
        if len(header) == 1:  # a blank line is then a failed row
            lines = [line or [""] for i, line in enumerate(lines) if line or i < rows]
        lines = [line for line in lines if line]
        if len(lines) != rows or any(len(line) != len(header) for line in lines):
            raise CheckerError(
                f"The simulator printed {printed[:200]!r} for {rows} rows. It must print CSV and "
                "nothing else: a header that names the outputs, and then one line a row."
            )
        names = [name.strip() for name in header]
        return pd.DataFrame([list(map(_cell, line)) for line in lines], columns=names, dtype=object)


def _cell(text: str) -> Any:
    words = {"": np.nan, "na": np.nan} | SPREADSHEET_TRUTHS
    try:
        return float(words.get(text.strip().lower(), text))
    except ValueError:
        return text
