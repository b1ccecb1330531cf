"""What stage two has measured so far. Run folders keep it under these names."""

from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from inbounds.generator.trainers.weights import WeightSearch

TREND, LEAST_GAIN = 3, 0.9  # in so many rounds, a rate that still falls gets below this share


@dataclass(frozen=True)
class Estimate:
    """A model's estimated violation `rate` when screened at `threshold`."""

    rate: float
    unscreened: float
    threshold: float | None = None
    lost: float = 0.0  # the share of valid samples that the screen drops
    degraded: bool = False  # as the fidelity guard judges the flow itself
    held_back: bool = False  # a harder cut would have degraded the samples
    critic_helps: bool = True


@dataclass
class SettlerProgress:
    began: float  # the violation rate before it
    rounds: int = 0
    stalled: bool = False
    search: WeightSearch = field(default_factory=WeightSearch)


@dataclass
class Progress:
    """`round` counts within this plan; `done` also counts the rounds of plans resumed from."""

    round: int = 0
    done: int = 0
    critic_ready: bool = False
    best: Estimate | None = None
    search: WeightSearch = field(default_factory=WeightSearch)
    signals: list[str] = field(default_factory=list)
    settling: SettlerProgress | None = None
    rates: list[float] = field(default_factory=list)  # the best model's, after each round
    stopped: str = ""  # "reached", "fidelity", "queries", "steps" or "time"

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Progress":
        parts = dict(saved)
        parts["best"] = parts["best"] and Estimate(**parts["best"])
        parts["search"] = WeightSearch(**parts["search"])
        if turn := parts.get("settling"):
            parts["settling"] = SettlerProgress(**turn | {"search": WeightSearch(**turn["search"])})
        return cls(**parts)

    @property
    def improving(self) -> bool:
        """One round's rate is too rough to tell, so the latest few are set against those before."""
        latest, before = self.rates[-TREND:], self.rates[-2 * TREND : -TREND]
        return bool(before) and fmean(latest) < LEAST_GAIN * fmean(before)

    @property
    def degraded(self) -> bool:
        """Whether some penalty weight has been too high for the fidelity guard."""
        return bool(self.search.too_high or (self.settling and self.settling.search.too_high))
