"""Everything that turns noise into values: the flow, the encoding, the rules and the screen."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from inbounds.checking.rules import Rule, all_hold
from inbounds.critics.verdicts import Critic
from inbounds.data.encoding import Encoding
from inbounds.data.schema import Schema
from inbounds.errors import InboundsError, InboundsWarning, SamplingError
from inbounds.flow.networks import ResidualMLP
from inbounds.flow.rollout import time_grid
from inbounds.flow.two_stage import Flow
from inbounds.flow.unet import UNet

PATIENCE = 50  # chunks in a row that the screen may reject before sampling gives up


def build_flow(
    schema: Schema, encoding: Encoding, config: dict[str, Any], net: nn.Module | None
) -> Flow:
    """A flow around `net`, or around a new built-in network."""
    inner = getattr(encoding, "inner", encoding).shape
    if net is None and schema.is_image:
        net = UNet(inner, config["width"], config["depth"], config["prototypes"])
    elif net is None:
        net = ResidualMLP(inner[0], config["width"], config["depth"])
    times = time_grid(config["steps"], config["t0"], config["power"])
    labelled = inner if schema.labels else None
    widened = config["second_order"] and isinstance(net, ResidualMLP)
    return Flow(
        net, times, config["t0"], config["second_order"], encoding.free, labelled, widened
    ).eval()


@dataclass
class Sampler:
    """`config` describes the flow. `conditions` are rows to draw the condition columns from."""

    schema: Schema
    encoding: Encoding
    flow: Flow
    config: dict[str, Any]
    device: torch.device
    rules: list[Rule] = field(default_factory=list)
    conditions: np.ndarray | None = None
    critic: Critic | None = None
    threshold: float | None = None
    filters_by_rules: bool = False

    @property
    def chunk(self) -> int:
        """Rows a pass: on a CPU, few enough to stay in its cache."""
        narrow = self.config["width"] <= 128 and not self.config["custom"]
        rows = 32 if self.schema.is_image else 4_096 if narrow else 1_024
        return rows * (1 if self.device.type == "cpu" else 16)

    @property
    def condition_columns(self) -> list[int]:
        return list(self.encoding.layout.get("conditions", []))

    def given(self, wanted: Mapping[Any, Any] | None) -> np.ndarray | None:
        """Condition rows with the `wanted` values; the other conditions come from similar rows."""
        rows = self.conditions
        for name, value in (wanted or {}).items():
            i = self.schema.index(name)
            if rows is None or self.conditions is None or i not in self.condition_columns:
                raise InboundsError(
                    f"{name!r} is not a condition of this model. Fit with conditions=[{name!r}] "
                    "(--condition)."
                )
            column = self.schema.columns[i]
            if column.kind == "category":
                typed = str(value).title() if column.type_name == "boolean" else str(value)
                value = {str(level): level for level in column.levels}.get(typed, value)
            code = column.values(pd.Series([value]))[0]
            low, high = np.nanmin(self.conditions[:, i]), np.nanmax(self.conditions[:, i])
            if np.isnan(code) or (column.type_name == "integer" and code % 1):
                raise InboundsError(
                    f"Column {name!r} needs a value of type {column.type_name}, not {value!r}."
                )
            if column.kind == "category" and code not in self.conditions[:, i]:
                raise InboundsError(
                    f"No valid training row has {name} = {value!r}. Choose another."
                )
            if not low - 0.1 * (high - low) <= code <= high + 0.1 * (high - low):
                shown = " to ".join(map(str, column.series(np.array([low, high]))))
                message = (
                    f"{name} = {value} is far outside the data ({shown}); the samples may be "
                    "unrealistic."
                )
                warnings.warn(message, InboundsWarning, stacklevel=4)
            apart = rows[:, i] != code if column.kind == "category" else np.abs(rows[:, i] - code)
            apart = np.nan_to_num(apart.astype(float), nan=np.inf)
            near = apart.min() if column.kind == "category" else np.sort(apart)[len(apart) // 20]
            rows = rows[apart <= near]
            rows[:, i] = code
        return rows

    @torch.no_grad()
    def start(
        self, n: int, generator: torch.Generator, rows: np.ndarray | None
    ) -> tuple[Tensor, Tensor | None]:
        """States at t₀, and the cells to hold. `rows` are n conditions, or n sources to edit."""
        noise, given = torch.randn(n, *self.encoding.shape, generator=generator), None
        if rows is not None:
            given = torch.tensor(rows)
            known = self.encoding.encode(given, generator)
            if self.config["editing"]:
                noise, given = noise.lerp(known, self.flow.t0), None
            if self.encoding.free is not None:
                noise = torch.where(self.encoding.free, noise, known)
        noise = noise.to(self.device)
        return noise if self.config["editing"] else self.flow.to_t0(noise), given

    def decode(self, states: Tensor, given: Tensor | None = None) -> np.ndarray:
        if not states.isfinite().all():
            raise InboundsError(
                "The network gave NaN or infinity. Fit again with less weight, or check the network."
            )
        return (
            self.encoding.decode(states.detach().cpu(), given)
            .numpy()
            .astype(self.schema.value_type, copy=False)
        )

    def features(self, values: np.ndarray) -> Tensor:
        return self.encoding.features(torch.tensor(values)).to(self.device)

    def standardised(self, values: np.ndarray) -> np.ndarray:
        return self.encoding.standardised(torch.tensor(values)).numpy()

    @torch.no_grad()
    def votes(self, values: np.ndarray) -> np.ndarray:
        assert self.critic
        parts = np.array_split(values, max(1, len(values) // max(128, self.chunk)))
        return (
            torch.cat([self.critic.votes(self.features(part)) for part in parts])
            .cpu()
            .double()
            .numpy()
        )

    def scores(self, votes: np.ndarray) -> np.ndarray:
        assert self.critic
        return votes @ self.critic.trust.cpu().numpy() + self.critic.offset.item()

    def admitted(self, values: np.ndarray, by_rules: bool = True) -> np.ndarray:
        """The rows that pass the tests which cost nothing and need no critic."""
        mask = self.encoding.in_range(torch.from_numpy(values)).numpy()
        return mask & all_hold(self.rules, values) if by_rules and self.filters_by_rules else mask

    @torch.no_grad()
    def generate(
        self,
        generator: torch.Generator,
        rows: np.ndarray | None,
        plain: bool = False,
        noisy: bool = False,
    ) -> np.ndarray:
        """One unscreened sample for each of `rows`, or a chunk of them."""
        states, given = self.start(self.chunk if rows is None else len(rows), generator, rows)
        return self.decode(self.flow.finish(states, plain, generator if noisy else None), given)

    def pick(self, rows: np.ndarray | None, generator: torch.Generator) -> np.ndarray | None:
        """A chunk drawn from `rows`."""
        return (
            None
            if rows is None
            else rows[torch.randint(len(rows), (self.chunk,), generator=generator).numpy()]
        )

    def stream(
        self,
        seed: int,
        rows: np.ndarray | None = None,
        *,
        screen: bool = True,
        plain: bool = False,
        noisy: bool = False,
    ) -> Iterator[np.ndarray]:
        """Chunks of samples without end. `plain` uses stage one alone."""
        generator, idle = torch.Generator().manual_seed(seed), 0
        rows, screen = self.conditions if rows is None else rows, screen and not plain
        while idle < PATIENCE:
            values = self.generate(generator, self.pick(rows, generator), plain, noisy)
            values = values[self.admitted(values, screen)]
            if screen and self.threshold is not None and len(values):
                values = values[self.scores(self.votes(values)) >= self.threshold]
            idle = 0 if len(values) else idle + 1
            yield values
        raise SamplingError(
            f"The rules and the screen rejected {PATIENCE * self.chunk:,} samples in a row. Check "
            "that the given values allow a valid row, or sample with screen=False (--no-screen)."
        )

    def edit(self, sources: np.ndarray, seed: int, plain: bool = False) -> np.ndarray:
        generator = torch.Generator().manual_seed(seed)
        parts = np.array_split(sources, math.ceil(len(sources) / self.chunk))
        return np.concatenate([self.generate(generator, part, plain) for part in parts])

    def change(self, sources: np.ndarray, edits: np.ndarray) -> float:
        """The mean ℓ₂ distance; standardised pixels span 2, and are counted as spanning 1."""
        moved = np.linalg.norm(self.standardised(edits) - self.standardised(sources), axis=1)
        return float(moved.mean()) / (2 if self.schema.is_image else 1)


def take(chunks: Iterator[np.ndarray], n: int, seconds: float = math.inf) -> np.ndarray:
    """The first `n` rows, or as many as come within `seconds`."""
    parts: list[np.ndarray] = []
    count, deadline = 0, time.monotonic() + seconds
    while not parts or (count < n and time.monotonic() < deadline):
        parts.append(next(chunks))
        count += len(parts[-1])
    return np.concatenate(parts)[:n]
