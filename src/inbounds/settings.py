"""Expert settings. The defaults are meant to need no tuning."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from torch import nn

from inbounds.domain.encodings.style import STYLES, Style
from inbounds.errors import InboundsError, one_of, whole_number


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Expert settings. None leaves a choice to inbounds.

    Args:
        weight: λ. When set, it is used as it is, with no search and no guard on fidelity.
        t0: Where the constrained part of the flow begins; 0 trains all of it. By default 0.8; for
            images 0.6, and for image edits with a limit 0.97.
        steps: Of the sampler: by default 16; for images 18, and for image edits 10.
        distil: For a table, end by training a copy of the flow to sample in this many steps, such as 4.
        second_order: Extrapolate each velocity from the one before; off gives plain Euler steps.
        sigma: FM-RE's starting noise scale.
        estimator: FM-RE's: "paired", or the paper's "no-baseline" and "baseline-1".
        backprop: FM-DD's gradient: "detached", or "full", which with `t0=0` is the
            paper's algorithm as printed.
        screen: Whether `auto` and `critic` may screen samples with the critic.
        settle: Whether a model that is not screened may have its near misses moved by a last,
            small network. Off, only the flow is fine-tuned, as in the paper.
        encoding: "standard" only standardises columns; "none" leaves values as they are.
        structure: Whether to look for dependencies between columns, dates in text and row numbers.
        network: Your own `net(x, t)`. `fit` trains a copy.
        pretrained: `network` is already trained on the data in its own units; skips stage one.
        width: Of the built-in network.
        depth: Residual blocks in the built-in network (for images, at each level).
        flow_steps: Training steps of stage one.
        constraint_steps: Training steps under the constraint, over all rounds.
        batch_size: Data rows a step.
        effort: How often the surrogate is refitted: "quick" or "thorough", the default if a row
            takes the check ten seconds or more.
    """

    weight: float | None = None
    t0: float | None = None
    steps: int | None = None
    distil: int | None = None
    second_order: bool = True
    sigma: float | None = None
    estimator: Literal["paired", "no-baseline", "baseline-1"] = "paired"
    backprop: Literal["detached", "full"] = "detached"
    screen: bool = True
    settle: bool = True
    encoding: Literal["auto", "standard", "none"] | None = None
    structure: bool = True
    network: nn.Module | None = None
    pretrained: bool = False
    width: int | None = None
    depth: int | None = None
    flow_steps: int | None = None
    constraint_steps: int | None = None
    batch_size: int | None = None
    effort: Literal["quick", "thorough"] | None = None

    def __post_init__(self) -> None:
        one_of("estimator", self.estimator, "paired", "no-baseline", "baseline-1")
        one_of("backprop", self.backprop, "detached", "full")
        one_of("encoding", self.encoding or "auto", "auto", "standard", "none")
        one_of("effort", self.effort or "quick", "quick", "thorough")
        least = {
            "steps": 2,
            "distil": 1,
            "width": 1,
            "depth": 1,
            "flow_steps": 0,
            "constraint_steps": 1,
            "batch_size": 1,
        }
        for name, low in least.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), low))
        for name in ("weight", "sigma"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InboundsError(f"{name} must be a positive number, not {value!r}.")
        for name in ("second_order", "screen", "settle", "structure", "pretrained"):
            if getattr(self, name) not in (True, False):
                raise InboundsError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        if self.t0 is not None and not (isinstance(self.t0, int | float) and 0 <= self.t0 < 1):
            raise InboundsError(f"t0 must be at least 0 and below 1, not {self.t0}.")
        if not isinstance(self.network, nn.Module) and (
            self.pretrained or self.network is not None
        ):
            raise InboundsError("network must be a torch.nn.Module that is called as net(x, t).")

    def style(self, auto: Style) -> Style:
        """That of a table's encoding, where `auto` is the automatic one."""
        name = self.encoding or ("none" if self.pretrained else "auto")
        return replace(
            auto if name == "auto" else STYLES[name],
            discovers=self.structure,
            types_by_values=self.structure and auto.types_by_values,
            categorical_network=auto.categorical_network,
        )

    def changed(self) -> dict[str, Any]:
        """The settings that differ from their defaults, as JSON values."""
        values = {
            f.name: getattr(self, f.name)
            for f in fields(self)
            if getattr(self, f.name) != f.default
        }
        return values | (
            {"network": type(self.network).__name__} if self.network is not None else {}
        )


@dataclass(frozen=True, kw_only=True)
class Editing:
    """Asks `fit` for a model that changes given inputs so that they pass, instead of making new ones.

    Args:
        labels: One for each row of the data. The checker is then called as `valid(batch, labels)`.
        max_change: The largest mean ℓ₂ distance between an input and its edit, in standard
            deviations for tables and with pixels in [0, 1] for images. By default, three times
            the change that the plain flow makes. A fixed `Settings.weight` lifts the limit.
        exclusive: Every input fails under exactly one label, as when testing a classifier.
    """

    labels: Any = None
    max_change: float | None = None
    exclusive: bool = False

    def __post_init__(self) -> None:
        if self.max_change is not None and not self.max_change > 0:
            raise InboundsError(f"max_change must be positive, not {self.max_change}.")
        if self.exclusive and self.labels is None:
            raise InboundsError("exclusive=True needs labels.")
