"""An external program as a batch function. It is started without a shell."""

import contextlib
import csv
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inbounds.errors import CheckerError
from inbounds.files.sheets import printed_rows
from inbounds.files.text import printed_text
from inbounds.files.words import SPREADSHEET_TRUTHS, VERDICTS
from inbounds.running.calls import system
from inbounds.running.calls.call import Failed
from inbounds.running.calls.mirror import private_folder
from inbounds.trials.failures import FailureKind

SCRIPTS = (
    ".py",
    ".sh",
    ".R",
    ".jl",
    ".m",
    ".js",
    ".jar",
    ".pl",
    ".rb",
    ".tcl",
    ".awk",
    ".lua",
    ".ps1",
    ".bat",
)


@dataclass(frozen=True)
class Program:
    """It reads rows as CSV, and prints one verdict a line. Each call may get a private copy of the folder."""

    command: str
    has_private_folder: bool = False

    def words(self) -> list[str]:
        return system.split(self.command)

    def _run(self, rows: bytes) -> subprocess.CompletedProcess[bytes]:
        words = system.startable(self.words() or [""])
        with (
            private_folder()
            if self.has_private_folder
            else contextlib.nullcontext(Path.cwd()) as folder
        ):
            variables = system.environment() | {"PWD": str(folder)}
            try:
                return subprocess.run(
                    words, input=rows, capture_output=True, cwd=folder, env=variables
                )
            except OSError as error:
                raise CheckerError(
                    f"Cannot start the checker {self.command!r}: {error}."
                ) from error

    def __call__(self, batch: Any, *labels: Any) -> Any:
        if not isinstance(batch, pd.DataFrame):
            batch = pd.DataFrame(np.asarray(batch).reshape(len(batch), -1))
        # With all the digits that an output file will have.
        batch = batch.astype(dict.fromkeys(batch.select_dtypes(["float32", "float16"]), "float64"))
        batch = batch.assign(label=labels[0]) if labels else batch
        rows = batch.to_csv(index=False, lineterminator="\n")
        if "\r" in rows:  # which pandas leaves unquoted, and a reader takes for the end of a row
            rows = batch.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        done = self._run(rows.encode())
        if done.returncode:
            was_stopped = system.was_stopped(done.returncode)
            raise Failed(
                f"The program exited with status {done.returncode}.\n{printed_text(done.stderr)[-4000:]}",
                FailureKind.LOST_WORKER if was_stopped else FailureKind.CRASHED,
            )
        return self._answers(printed_text(done.stdout), len(batch))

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
        header, *lines = printed_rows(printed.replace("\r\n", "\n").replace("\r", "\n")) or [[]]
        # With one column a blank line is a failed row, unless it follows the last.
        lines = [
            line for i, line in enumerate(lines) if line != [""] or (len(header) == 1 and i < rows)
        ]
        if len(lines) != rows or any(len(line) != len(header) for line in lines):
            raise CheckerError(
                f"The simulator printed {printed[:200]!r} for {rows} rows. It must print CSV and "
                "nothing else: a header that names the outputs, and then one line a row."
            )
        return pd.DataFrame(
            [list(map(_cell, line)) for line in lines], columns=header, dtype=object
        )


def _cell(text: str) -> Any:
    words = {"": np.nan, "na": np.nan} | SPREADSHEET_TRUTHS
    try:
        return float(words.get(text.strip().lower(), text))
    except ValueError:
        return text
