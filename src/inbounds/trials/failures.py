"""How a call can fail. Only a NaN is the simulator's own word; the others may be chance."""

import re
from enum import StrEnum
from typing import NamedTuple

_VARYING = r"(?:call|inbounds)-\S+|[-+]?\d[\d.e+-]*"


class FailureKind(StrEnum):
    """The values are stored in the ledger, and read as "3 timed out" in a summary."""

    CRASHED = "crashed"  # an exception, or a bad exit status
    TIMED_OUT = "timed out"
    LOST_WORKER = "lost a worker"  # its process or its executor's worker was stopped
    LOST_JOB = "lost a job"  # a queue's job was cancelled, pre-empted or killed
    REPORTED = "reported an error"  # a solver's log has a failure message
    NO_OUTPUT = "gave no output"
    NAN = "gave NaN"


class Failure(NamedTuple):
    kind: FailureKind
    message: str = ""

    @property
    def last_line(self) -> str:
        """A traceback or a program's log ends with its cause."""
        return self.message.strip().rpartition("\n")[2]

    @property
    def cause(self) -> str:
        """It is the same for failures that differ only in their numbers and their call's folder."""
        return f"{self.kind}: {re.sub(_VARYING, '', self.last_line)}"
