"""Results that CalculiX computed for another design, as up to run folder 5 a number could be too long.

It reads the first 20 characters, and so took 3.141592653589793e-06 for 3.141592653589793.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from inbounds.running.solver.numbers import FIELD_WIDTH
from inbounds.running.solver.solver import Solver
from inbounds.trials.entries import CALLED, UNKNOWN, Source
from inbounds.trials.manifest import read_manifest
from inbounds.trials.trials import Trials
from inbounds.wording import counted

FIRST_SAFE_VERSION = 6


def _was_misread(value: float) -> bool:
    try:
        return not math.isclose(float(repr(value)[:FIELD_WIDTH]), value) and not math.isnan(value)
    except ValueError:
        return True


def _is_calculix(solver: Solver) -> bool:
    programs = [Path(command.program).name for command in solver.commands]
    return any("ccx" in name for name in programs) or any(
        place.lower().endswith(".inp") for place in solver.templates
    )


def withdraw_truncated(folder: Path, check: Any, trials: Trials) -> str:
    """Make the verdicts of such calls unknown; the ledger keeps what they gave. Returns a note, or ""."""
    saved = read_manifest(folder)
    is_old = saved and saved["version"] < FIRST_SAFE_VERSION
    if not is_old or not isinstance(check, Solver) or not _is_calculix(check):
        return ""
    unformatted = {each.name for each in check.placeholders if not each.form}
    columns = [i for i, name in enumerate(trials.schema.names) if str(name) in unformatted]
    rows = trials.rows(*CALLED)
    rows = rows[np.array([any(map(_was_misread, row)) for row in rows[:, columns].tolist()], bool)]
    if not len(rows):
        return ""
    trials.record(rows, np.full(len(rows), UNKNOWN), Source.GIVEN)
    return (
        f"In {counted(len(rows), 'stored call')}, a number had more than the {FIELD_WIDTH} characters "
        "that CalculiX reads. Those results no longer count, and check runs such a design again."
    )
