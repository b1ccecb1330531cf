"""The failed calls as a page shows them: where they lie, grouped by their cause, with a log's end."""

import contextlib
import os
from typing import Any

import numpy as np

from inbounds.files.text import printed_text
from inbounds.running.solver.solver import logs_of
from inbounds.trials.entries import row_keys
from inbounds.trials.failures import Failure
from inbounds.trials.trials import Trials

MOST_CAUSES, LOG_LINES, LOG_BYTES = 6, 12, 4_000


def _log_end(failure: Failure) -> str:
    """A function's traceback is in its message. A solver has logs."""
    if not (logs := logs_of(failure)):
        return "\n".join(failure.message.splitlines()[-LOG_LINES:-1])[-LOG_BYTES:]
    lines = []
    for log in logs:
        with contextlib.suppress(OSError), log.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - LOG_BYTES))
            lines += printed_text(file.read()).strip().splitlines()[-LOG_LINES:]
    return "\n".join(lines)


def failed_by_cause(trials: Trials) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """For the commonest causes: the calls that failed last in that way, and the newest one in words."""
    calls, groups = trials.failed_rows(), dict[str, list[int]]()
    failures = [trials.failures_of(key)[-1] for key in row_keys(calls)]
    for i, failure in enumerate(failures):
        groups.setdefault(failure.cause, []).append(i)
    found = []
    for own in sorted(groups.values(), key=len, reverse=True)[:MOST_CAUSES]:
        newest = failures[own[-1]]
        words = {"kind": newest.kind.value, "message": newest.last_line, "log": _log_end(newest)}
        found.append((calls[own], words | {"count": len(own)}))
    return found
