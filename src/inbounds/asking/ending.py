"""How a question ends."""

from enum import StrEnum
from typing import NamedTuple


class Status(StrEnum):
    """Why a question ended. Each is equal to its name in lower case."""

    FOUND = "found"
    QUERIES = "queries"
    TIME = "time"
    EXHAUSTED = "exhausted"
    INFEASIBLE = "infeasible"
    WAITING = "waiting"

    def __repr__(self) -> str:
        return repr(self.value)


class Ending(NamedTuple):
    """`cause` is for what the status alone does not say."""

    status: Status
    cause: str = ""
