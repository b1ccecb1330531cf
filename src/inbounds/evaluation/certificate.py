"""Exact binomial statements about a violation rate."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Certificate:
    """`failures` among `count` fresh samples, each judged by the true checker."""

    count: int
    failures: int

    @classmethod
    def of(cls, verdicts: np.ndarray) -> "Certificate":
        return cls(len(verdicts), int((~verdicts).sum()))

    @property
    def rate(self) -> float:
        return self.failures / self.count if self.count else 1.0

    @property
    def upper(self) -> float:
        """The one-sided 95 % Clopper–Pearson bound on the true rate."""
        return self._upper(0.95)

    @property
    def interval(self) -> tuple[float, float]:
        """The two-sided 95 % Clopper–Pearson interval."""
        passes = Certificate(self.count, self.count - self.failures)
        return 1 - passes._upper(0.975), self._upper(0.975)

    def _upper(self, confidence: float) -> float:
        if self.failures == self.count:
            return 1.0
        return float(stats.beta.ppf(confidence, self.failures + 1, self.count - self.failures))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"rate": self.rate, "interval": self.interval, "upper": self.upper}

    def __str__(self) -> str:
        if not self.count:
            return "no queries or time were left to check fresh samples, so the rate is unknown"
        return (
            f"{self.failures:,} of {self.count:,} fresh samples failed ({percent(self.rate)}); "
            f"with 95 % confidence the rate is at most {percent(self.upper)}"
        )


def percent(share: float) -> str:
    return f"{100 * share:.3g} %"
