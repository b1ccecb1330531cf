"""Pieces of sentences that several messages share."""

from collections.abc import Iterable

WAITING = "Run the batch that was asked for, and tell its results."
ALL_TRIED = "There seem to be no other distinct rows."

_AS_CHEAP = (
    "With a new run_dir (--run-dir), this folder can be given as cheap= (--cheap), so that its old "
    "results guide the search."
)
START_ANEW = f"Use another folder. {_AS_CHEAP}"
VOUCH = (
    "Use another folder or, if its answers still stand, Checker(..., same_as_before=True) or "
    f"--same-checker. {_AS_CHEAP}"
)

MINUTE, HOUR = 60, 3_600
IF_NOISY = "If that is noise, give noisy=True (--noisy): designs are then judged by what they do on average."


def in_words(seconds: float) -> str:
    """A span of time, for a message."""
    if seconds < 1.5 * MINUTE:
        return f"{seconds:.2g} s"
    return (
        f"{seconds / MINUTE:.0f} minutes" if seconds < 2 * HOUR else f"{seconds / HOUR:,.1f} hours"
    )


def counted(count: int, one: str, several: str = "") -> str:
    """As "1 call" or "2,000 calls". Give `several` unless it is `one` with an s."""
    return f"{count:,} {one if count == 1 else several or f'{one}s'}"


def shown(cell: object) -> str:
    return f"{cell:.6g}" if isinstance(cell, float) else str(cell)


def shown_apart(number: float, others: Iterable[float], digits: int = 6) -> str:
    """With enough digits that it does not look like one of the `others`, such as a limit that it is near."""
    rivals = [other for other in others if other != number and other == other]
    while any(f"{number:.{digits}g}" == f"{other:.{digits}g}" for other in rivals):
        digits += 1
    return f"{number:.{digits}g}"


def most_broken(obstacles: dict[str, int], tried: int) -> str:
    """The first few rules, each with how many of the designs `tried` fail it."""
    worst = list(obstacles.items())[:3]
    return "; ".join(f"{text} ({count:,} of {tried:,} fail)" for text, count in worst)


def failed_calls(counts: dict[str, int], recovered: int) -> str:
    """A sentence on the failed calls, from their `counts` by kind; "" if there are none."""
    if not counts:
        return ""
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
    again = f" {recovered:,} worked when run again." if recovered else ""
    return f"{counted(sum(counts.values()), 'call')} of the study failed: {kinds}.{again}"
