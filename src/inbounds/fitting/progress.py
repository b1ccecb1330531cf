"""What stage two has measured so far. Run folders keep it under these names."""

from dataclasses import dataclass, field
from typing import Any

from inbounds.fitting.weights import WeightSearch


@dataclass(frozen=True)
class Estimate:
    """A model's estimated violation `rate` when screened at `threshold`."""

    rate: float
    unscreened: float
    threshold: float | None = None
    lost: float = 0.0  # the share of valid samples that the screen drops
    harmed: bool = False  # by the flow itself
    held_back: bool = False  # a harder cut would have done harm
    critic_helps: bool = True


@dataclass
class Progress:
    """`round` counts within this plan; `done` also counts the rounds of plans resumed from."""

    round: int = 0
    done: int = 0
    taught: bool = False
    best: Estimate | None = None
    search: WeightSearch = field(default_factory=WeightSearch)
    signals: list[str] = field(default_factory=list)
    stopped: str = ""  # "reached", "fidelity", "queries" or "time"

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Progress":
        version_1 = {"finding": "best", "pressure": "search"}
        parts = {
            version_1.get(name, name): value for name, value in saved.items() if name != "spare"
        }
        parts["best"] = parts["best"] and Estimate(**parts["best"])
        parts["search"] = WeightSearch(**parts["search"])
        return cls(**parts)
