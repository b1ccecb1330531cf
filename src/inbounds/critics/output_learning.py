"""Making a critic of outputs from a simulator's answers."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inbounds.critics.calibration import blend, platt
from inbounds.critics.gaussian import Hyperparameters, condition, standardised
from inbounds.critics.limits import Limits
from inbounds.critics.outputs import OutputCritic, below, views
from inbounds.critics.sparse import FOLDS, SparseNets
from inbounds.critics.trees import Forests, grow

Minimise = Callable[[nn.Module, Callable[[], Tensor], int, float], object]

KERNEL_CELLS = 700_000  # over all quantities, in one step on the hyperparameters
INDUCING_CELLS = 2_500_000  # and in the posterior
PLACEHOLDER = 0.03  # a value is special when this share of the rows repeats it exactly
KEPT_EVERY = 5
LEAST_KEPT = 30  # with fewer kept rows, nothing else could be shown to beat a process
MOST_FORESTS = 12
DOUBTFUL = 0.03  # the share of verdicts in doubt at which networks and trees are tried as well
NEVER = -30.0  # the logit of an event that has not been seen


def _special(column: np.ndarray) -> float | None:
    """A value that stands for something else, as −1 does for "does not apply"."""
    levels, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if len(levels) < 2:
        return None
    (first, second), top = np.sort(counts)[:-3:-1], counts.argmax()
    apart = first >= 4 * second or len(levels) == 2
    return float(levels[top]) if apart and first >= max(3, PLACEHOLDER * counts.sum()) else None


def _typical_gap(y: Tensor, centre: Tensor) -> Tensor:
    """The median gap between each row of `y` and its `centre`, or a stand-in in the same units."""
    gaps = (y - centre).abs()
    unit = gaps.nanmedian(1, keepdim=True).values.nan_to_num()
    for stand_in in (gaps.nan_to_num().amax(1, keepdim=True), 1e-3 * centre.abs(), 1e-3):
        unit = torch.where(unit > 0, unit, stand_in)
    return unit


def _without_infinities(column: np.ndarray, edges: list[float]) -> np.ndarray:
    """An infinity becomes a number beyond all others and all limits, so that its place is learned."""
    finite = np.append(column[np.isfinite(column)], edges)
    if not len(finite):
        return column
    margin = np.ptp(finite) or abs(finite[0]) or 1.0
    return column.clip(finite.min() - margin, finite.max() + margin)


class OutputLearner:
    """It keeps what it has learned, so that each later lesson is short."""

    def __init__(self, limits: Limits, whiten: Tensor, minimise: Minimise) -> None:
        self.limits, self._whiten, self._minimise = limits, whiten, minimise
        self._prior: Hyperparameters | None = None
        self._fresh_at = 0
        self._nets: dict[int, dict[str, Tensor]] = {}

    def learn(
        self, features: Tensor, found: np.ndarray, failed: np.ndarray, thorough: bool = False
    ) -> OutputCritic:
        """`found` holds each quantity, (n, k), with NaN where it is unknown. Trees are `thorough`."""
        inputs, (rows, size) = views(features, self._whiten), found.shape
        edges = self.limits.edges()
        found = np.column_stack(
            [_without_infinities(column, edges.get(k, [])) for k, column in enumerate(found.T)]
        )
        specials = [_special(column) for column in found.T]
        flags = found == np.array(specials, dtype=float)
        # Hyperparameters flatter the rows that they were fitted to, so some are kept for calibration.
        kept, x = torch.arange(rows) % KEPT_EVERY == 1, inputs[0].float()
        y = torch.tensor(np.where(flags | ~np.isfinite(found), np.nan, found).T)
        prior, target, edge, warps = self._warped(inputs, y, kept)
        urgency = (-torch.rand(y.shape).log() * (0.3 + (target - edge).abs())).nan_to_num(torch.inf)
        inducing = int(np.clip((INDUCING_CELLS / size) ** 0.5, 128, 768))
        process, guess, variance = condition(prior, inputs, target, urgency, inducing)

        near = (~y.isnan() & kept) / (
            1 + ((guess - edge) / 0.7).square()
        )  # errors matter by a limit
        alone = list(zip(target, guess, variance, near, strict=True))
        spread = (torch.stack([blend(*each)[2] for each in alone])[:, None] * variance).sqrt()
        doubts = (below(-(guess - edge).abs() / spread) * ~y.isnan()).mean(1)
        limited = self.limits.edges()
        hard = [
            k
            for k in doubts.argsort(descending=True).tolist()
            if limited.get(k)
            and doubts[k] > DOUBTFUL / len(limited)
            and (near[k] > 0).sum() >= LEAST_KEPT
        ]

        events = np.column_stack([np.where(np.isnan(found), np.nan, flags), failed]).T
        networked = [k for k in range(size + 1) if k in hard or np.nansum(events[k])]
        padded = (
            F.pad(target.float(), (0, 0, 0, 1), value=torch.nan),
            torch.tensor(events).float(),
            F.pad(edge[:, 0].float(), (0, 1)),
        )
        nets = self._fit_nets(x, *padded, networked)
        unseen = dict(zip(networked, nets.unseen(x).double() if networked else [], strict=True))
        odds = torch.tensor([[0.0, NEVER]] * (size + 1), dtype=torch.float64)
        for k in (k for k in networked if np.nansum(events[k])):
            seen = ~np.isnan(events[k])
            odds[k] = torch.tensor(platt(unseen[k][:, 1].numpy()[seen], events[k, seen]))
        trees = {
            k: Forests(grow(x[~kept], target[k, ~kept])[None])(x)[0]
            for k in hard[: MOST_FORESTS * thorough]
        }
        blends = torch.stack(
            [
                blend(*alone[k], unseen[k][:, 0] if k in hard else None, trees.get(k))
                for k in range(size)
            ]
        )

        wooded = [k for k in trees if blends[k, 1]]
        whole = [bool(np.all(column[np.isfinite(column)] % 1 == 0)) for column in found.T]
        config = {
            "outputs": self.limits.names,
            "specials": specials,
            "whole": whole,
            "networked": networked,
            "wooded": wooded,
        }
        tensors = {"whiten": self._whiten, "warps": warps, "blend": blends.double(), "odds": odds}
        tensors["forests.nodes"] = torch.stack(
            [grow(x, target[k]) for k in wooded] or [torch.zeros(0)]
        )
        tensors |= process.state_dict(prefix="process.") | nets.state_dict(prefix="nets.")
        return OutputCritic(self.limits, config, tensors)

    def _warped(
        self, inputs: Tensor, y: Tensor, kept: Tensor
    ) -> tuple[Hyperparameters, Tensor, Tensor, Tensor]:
        """The prior; and under its warps, `y` and each quantity's nearest limit; and the warps."""
        limits, known, every = self.limits.edges(), ~y.isnan(), torch.arange(len(y))
        middles = enumerate(y.nanmedian(1).values.nan_to_num().tolist())
        centre = y.new_tensor(
            [[min(limits.get(k) or [m], key=lambda edge: abs(edge - m))] for k, m in middles]
        )
        unit = _typical_gap(y, centre)
        prior = self._fit_prior(inputs[:, ~kept], ((y - centre) / unit)[:, ~kept])
        with torch.no_grad():
            target, mean, spread = standardised(
                prior.warp(((y - centre) / unit).nan_to_num(), every)[0], known
            )
            edge = (prior.warp(0 * centre, every)[0] - mean) / spread
            warps = torch.cat(
                [centre + unit * prior.shift, unit * prior.width(every), mean, spread], 1
            )
        return prior, torch.where(known, target, torch.nan), edge, warps

    def _fit_prior(self, inputs: Tensor, y: Tensor) -> Hyperparameters:
        if (
            2 * self._fresh_at <= y.shape[1] < 1_000
        ):  # few rows lead to optima that are hard to leave
            self._prior, self._fresh_at = None, y.shape[1]
        steps, rate = (30, 0.12) if self._prior else (70, 0.25)
        prior = self._prior = self._prior or Hyperparameters(len(y), inputs.shape[2])
        spread = y.nan_to_num(-torch.inf).amax(1) - y.nan_to_num(torch.inf).amin(1)
        if len(at := (spread > 0).nonzero()[:, 0]):
            batch = int(np.clip((KERNEL_CELLS / len(at)) ** 0.5, 96, 300))
            self._minimise(prior, lambda: prior.loss(inputs, y[at], at, batch), steps, rate)
        return prior

    def _fit_nets(
        self, x: Tensor, targets: Tensor, events: Tensor, edges: Tensor, wanted: list[int]
    ) -> SparseNets:
        nets, new = SparseNets(len(wanted), x.shape[1]), set(wanted) - set(self._nets)
        state = nets.state_dict()
        for place, k in enumerate(wanted):
            for name, value in self._nets.get(k, {}).items():
                state[name][place] = value
        if wanted and len(x) >= FOLDS:
            lesson = x, targets[wanted], events[wanted], edges[wanted], 96
            self._minimise(
                nets, lambda: nets.loss(*lesson), 800 if 3 * len(new) > len(wanted) else 400, 0.02
            )
        self._nets |= {
            k: {name: value[i] for name, value in state.items()} for i, k in enumerate(wanted)
        }
        return nets
