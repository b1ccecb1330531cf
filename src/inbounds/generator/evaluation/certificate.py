"""Exact binomial statements about a violation rate."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

RISK = 0.05


@dataclass(frozen=True)
class Certificate:
    """`failures` among `count` fresh samples, each judged by the true checker.

    `unknown` of them were sent but never judged; the upper bounds count those as failures. `risk`
    is this bound's share of the 5 % chance of being wrong, which all the looks of a run share.
    """

    count: int
    failures: int
    risk: float = RISK
    unknown: int = 0

    @classmethod
    def of(cls, verdicts: np.ndarray) -> "Certificate":
        return cls(len(verdicts), int((~verdicts).sum()))

    @property
    def rate(self) -> float:
        """The share that failed."""
        return self.failures / self.count if self.count else 1.0

    @property
    def upper(self) -> float:
        """The one-sided 95 % Clopper–Pearson bound on the true rate."""
        return _bound(self.count, self.failures + self.unknown, self.risk)

    @property
    def interval(self) -> tuple[float, float]:
        """The two-sided 95 % Clopper–Pearson interval."""
        low = 1 - _bound(self.count, self.count - self.failures, self.risk / 2)
        return low, _bound(self.count, self.failures + self.unknown, self.risk / 2)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"rate": self.rate, "interval": self.interval, "upper": self.upper}

    def __str__(self) -> str:
        if not self.count:
            return "no queries or time were left to check fresh samples, so the rate is unknown"
        unknown = f", and {self.unknown:,} that were never judged count as failing"
        return (
            f"{self.failures:,} of {self.count:,} fresh samples failed ({percent(self.rate)})"
            f"{unknown if self.unknown else ''}; "
            f"with 95 % confidence the rate is at most {percent(self.upper)}"
        )


def _bound(count: int, failures: int, risk: float) -> float:
    return 1.0 if failures == count else float(stats.beta.isf(risk, failures + 1, count - failures))


def attempt_risk(earlier: int) -> float:
    """The risk of an attempt to certify a run that can be extended. All of them sum to `RISK`."""
    return RISK * (0.2 / (earlier * (earlier + 1)) if earlier else 0.8)


def plan_looks(first: int, most: int, target: float, risk: float) -> list[tuple[int, float]]:
    """The counts at which a certificate may stop, and the risk of each. They sum to `risk`.

    Since they are fixed beforehand, the bound holds at whichever one it stops.
    """
    last = min(most, 4 * first)
    if last < 1.5 * first or Certificate(last, 0, risk / 2).upper > target:
        return [(first, risk)]
    if last < 3 * first:
        return [(first, risk / 2), (last, risk / 2)]
    return [(first, risk / 2), (2 * first, risk / 4), (last, risk / 4)]


def decide(
    look: Callable[[int, float], Certificate], looks: Sequence[Sequence[Any]], target: float
) -> Certificate:
    """Take the `looks` in turn, until the target is met or is out of reach."""
    for i, (count, risk) in enumerate(looks):
        found = look(count, risk)
        later = [replace(found, count=n, risk=share).upper for n, share in looks[i + 1 :]]
        missed = found.interval[0] > target or min(later, default=1) > target
        if found.upper <= target or missed or found.count < count:
            break
    return found


def percent(share: float) -> str:
    return f"{100 * share:.3g} %"
