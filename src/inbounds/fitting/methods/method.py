"""The decisions of stage two, from measurements alone: what to try, what to keep, when to stop."""

from dataclasses import dataclass, field
from typing import Any

from inbounds.critics.screen import Pressure

SETTLED_LOSS = 0.03  # a screen that loses fewer valid samples than this needs no more teaching
WASTEFUL = 0.7  # a flow that fails more often than this makes screening slow


@dataclass(frozen=True)
class Finding:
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
    finding: Finding | None = None
    pressure: Pressure = field(default_factory=Pressure)
    signals: list[str] = field(default_factory=list)
    spare: int = 0  # the queries left at the end
    stopped: str = ""  # "reached", "fidelity", "queries" or "time"

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Progress":
        finding = saved["finding"] and Finding(**saved["finding"])
        parts: dict[str, Any] = {"finding": finding, "pressure": Pressure(**saved["pressure"])}
        return cls(**saved | parts)


@dataclass(frozen=True)
class Plan:
    """`reserve` of the `budget` is for the certificate. With `fixed_weight`, the user has set λ."""

    method: str
    target: float
    budget: int
    reserve: int
    editing: bool = False
    may_screen: bool = True
    fixed_weight: bool = False
    has_distance: bool = False

    @property
    def has_critic(self) -> bool:
        return self.method in ("auto", "critic")

    @property
    def screens(self) -> bool:
        return self.has_critic and self.may_screen and not self.editing

    @property
    def rounds(self) -> int:
        if self.fixed_weight and not self.has_critic:
            return 2
        most = 14 if self.editing else 12 if self.method == "fm-dd" else 8
        return max(3, min((self.budget - self.reserve) // 250, most))

    def training_steps(self, image: bool) -> int:
        """Under the constraint, over all rounds. A distance is cheap, so FM-DD may go on longer."""
        if self.editing:
            return 1_400
        return (2_200 if self.method == "fm-dd" and not self.fixed_weight else 1_400) // (1 + image)

    @property
    def aim(self) -> float:
        """A rate low enough that the certificate will probably confirm the target."""
        expected = max(1.0, self.reserve * self.target)
        return self.target * max(1 / 6, 1 - 2.5 / expected**0.5)

    @property
    def enough(self) -> float:
        """The rate below which the distribution is no longer traded for validity."""
        return 0.7 * self.target if self.screens else self.aim

    def signal(self, state: Progress) -> str | None:
        """What to press the flow with next: "distance", "critic", "score" or nothing."""
        best = state.finding
        if best is None:
            return None
        if not self.has_critic:
            return "distance" if self.method == "fm-dd" else "score"
        if not state.taught or (self.screens and state.round == self.rounds - 1):
            return None
        if self.method == "critic":
            return "critic" if best.rate > self.enough or not state.pressure.kept else None
        # The screen does least harm, so it has the first half of the rounds to itself.
        too_early = self.screens and state.round < self.rounds // 2 and best.unscreened < 0.9
        if too_early or (best.rate <= self.enough and best.unscreened <= WASTEFUL):
            return None
        if self.has_distance:
            return "distance"
        return "critic" if best.critic_helps or self.editing or state.round < 2 else "score"

    def keeps(self, best: Finding, pressed: Finding) -> bool:
        """Whether the flow that was just pressed replaces the best one."""
        if self.fixed_weight:
            return True
        if pressed.harmed:
            return False
        if self.screens and self.method == "auto":
            quicker = pressed.rate <= self.enough and pressed.unscreened < best.unscreened
            return quicker or pressed.rate < 0.9 * best.rate
        return pressed.rate < 2 * best.rate + 0.03  # small rates are measured roughly

    def verdict(self, state: Progress, nothing_fails: bool) -> str:
        """Why to stop now, or "" to go on."""
        best = state.finding
        assert best
        if nothing_fails and best.rate <= self.target:
            return "reached"
        untried = self.method == "critic" or self.fixed_weight
        ready = (state.round >= 3 or not self.has_critic) and (state.pressure.kept or not untried)
        cheap = best.lost <= SETTLED_LOSS and best.unscreened <= WASTEFUL
        if ready and cheap and best.rate <= self.aim:
            return "reached"
        if state.round < self.rounds:
            return ""
        if best.rate <= self.target:
            return "reached"
        return "fidelity" if best.held_back or state.pressure.harmful else "queries"
