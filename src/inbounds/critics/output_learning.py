"""Making a critic of outputs from a simulator's answers, and calibrating it on unseen rows."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor, nn

from inbounds.critics.gaussian import Hyperparameters, condition, standardised
from inbounds.critics.limits import Limits
from inbounds.critics.outputs import OutputCritic, below, views
from inbounds.critics.sparse import FOLDS, SparseNets

Minimise = Callable[[nn.Module, Callable[[], Tensor], int, float], object]

KERNEL_CELLS = 700_000  # over all quantities, in one step on the hyperparameters
INDUCING_CELLS = 2_500_000  # and in the posterior
PLACEHOLDER = 0.03  # a value is special when this share of the rows repeats it exactly
KEPT_EVERY = 5
NETWORK_ROWS = 150  # with fewer, networks learn no more than a process does
DOUBTFUL = 0.03  # the share of verdicts in doubt at which networks are tried as well
NEVER = -30.0  # the logit of an event that has not been seen


def _special(column: np.ndarray) -> float | None:
    """A value that stands for something else, as −1 does for "does not apply"."""
    levels, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if len(levels) < 2:
        return None
    (first, second), top = np.sort(counts)[:-3:-1], counts.argmax()
    apart = first >= 4 * second or len(levels) == 2
    return float(levels[top]) if apart and first >= max(3, PLACEHOLDER * counts.sum()) else None


def _platt(logits: np.ndarray, happened: np.ndarray) -> np.ndarray:
    """The slope and offset that make held-out `logits` true. A useless logit gets a slope of 0."""
    design = np.column_stack([logits, np.ones(len(logits))])
    hits, misses = happened.sum(), (1 - happened).sum()
    soft = np.where(happened, (hits + 0.1) / (hits + 0.2), 0.1 / (misses + 0.2))

    def misfit(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = design @ weights
        return (np.logaddexp(0, odds) - soft * odds).sum(), design.T @ (special.expit(odds) - soft)

    return optimize.minimize(misfit, np.zeros(2), jac=True, bounds=[(0, 10), (None, None)]).x


def _scale(errors: Tensor, variance: Tensor, weights: Tensor) -> tuple[float, float]:
    """The factor on `variance` that makes the `errors` most likely, and their misfit with it."""
    z = errors.abs() / variance.sqrt()
    factors = (
        (z * weights).sum().clamp(min=1e-9) / weights.sum() * torch.logspace(-1.2, 0.2, 29)[:, None]
    )
    tail, inner = below(-z / factors), z / factors / 6
    density = tail * (1 - tail) / (1 + inner.square()).sqrt() / factors / variance.sqrt()
    misfit = -(density.clamp(min=1e-300).log() * weights).sum(1) / weights.sum()
    return factors[misfit.argmin()].item() ** 2, misfit.min().item()


class OutputLearner:
    """It keeps what it has learned, so that each later lesson is short."""

    def __init__(self, limits: Limits, whiten: Tensor, minimise: Minimise) -> None:
        self.limits, self._whiten, self._minimise = limits, whiten, minimise
        self._prior: Hyperparameters | None = None
        self._fresh_at = 0
        self._nets: dict[int, dict[str, Tensor]] = {}

    def learn(self, features: Tensor, found: np.ndarray, failed: np.ndarray) -> OutputCritic:
        """`found` holds each quantity, (n, k), with NaN where it is unknown."""
        inputs, (rows, size) = views(features, self._whiten), found.shape
        specials = [_special(column) for column in found.T]
        flags = found == np.array(specials, dtype=float)
        y = torch.tensor(np.where(flags | ~np.isfinite(found), np.nan, found).T)
        known, limits = ~y.isnan(), self.limits.edges()
        middle = y.nanmedian(1).values.nan_to_num()
        centre = y.new_tensor(
            [
                min(limits.get(k) or [m], key=lambda e: abs(e - m))
                for k, m in enumerate(middle.tolist())
            ]
        )[:, None]
        unit = (y - centre).abs().nanmedian(1, keepdim=True).values.nan_to_num()
        unit = torch.where(unit > 0, unit, 1e-3 * centre.abs().clamp(min=1))
        y = (y - centre) / unit

        # Hyperparameters flatter the rows that they were fitted to, so some are kept for calibration.
        kept = (torch.arange(rows) % KEPT_EVERY == 1).expand(size, -1)
        prior = self._fit_prior(inputs[:, ~kept[0]], y[:, ~kept[0]])
        every = torch.arange(size)
        with torch.no_grad():
            target, mean, spread = standardised(prior.warp(y.nan_to_num(), every)[0], known)
            edge = (prior.warp(0 * centre, every)[0] - mean) / spread
            warps = torch.cat(
                [centre + unit * prior.shift, unit * prior.width(every), mean, spread], 1
            )
        target = torch.where(known, target, torch.nan)
        urgency = (torch.rand(y.shape).log().neg() * (0.3 + (target - edge).abs())).nan_to_num(
            torch.inf
        )
        inducing = int(np.clip((INDUCING_CELLS / size) ** 0.5, 128, 768))
        process, guess, variance = condition(prior, inputs, target, urgency, inducing)

        near = (known & kept) / (1 + ((guess - edge) / 0.7).square())  # errors matter by the limit
        blend, doubts = torch.zeros(size, 4, dtype=torch.float64), torch.zeros(size)
        for k in range(size):
            blend[k, 1] = _scale(
                (target[k] - guess[k]).nan_to_num(), variance[k], near[k] + 1e-9 * known[k] + 1e-18
            )[0]
            wrong = below(-(guess[k] - edge[k]).abs() / (blend[k, 1] * variance[k]).sqrt())
            doubts[k] = wrong[known[k]].sum() / rows * bool(limits.get(k))
        events = np.column_stack([np.where(np.isnan(found), np.nan, flags), failed]).T
        networked = [
            k
            for k in range(size + 1)
            if np.nansum(events[k])
            or (k < size and rows >= NETWORK_ROWS and doubts[k] > DOUBTFUL / len(limits))
        ]
        extra = torch.full((1, rows), torch.nan)
        targets, edges = (
            torch.cat([target.float(), extra]),
            torch.cat([edge[:, 0].float(), torch.zeros(1)]),
        )
        nets = self._fit_nets(
            inputs[0].float(), targets, torch.tensor(events).float(), edges, networked
        )
        odds = torch.tensor([[0.0, NEVER]] * (size + 1), dtype=torch.float64)
        for k, (value, logit) in zip(
            networked, nets.unseen(inputs[0].float()).double().mT if networked else [], strict=True
        ):
            if np.nansum(events[k]):
                seen = ~np.isnan(events[k])
                odds[k] = torch.tensor(_platt(logit.numpy()[seen], events[k, seen]))
            if k < size and (known & kept)[k].sum() >= 10:
                blend[k] = self._blend(target[k], guess[k], variance[k], value, near[k])
        blend[:, 1:] *= 1 + 4 / (known & kept).sum(1, keepdim=True).clamp(
            min=1
        )  # few errors understate
        blend[:, 3] += 1e-12 + (known.sum(1) < 3)

        whole = [bool(np.all(np.nan_to_num(column) % 1 == 0)) for column in found.T]
        config = {
            "outputs": self.limits.names,
            "specials": specials,
            "whole": whole,
            "networked": networked,
        }
        tensors = {"whiten": self._whiten, "warps": warps, "blend": blend, "odds": odds}
        tensors |= process.state_dict(prefix="process.") | nets.state_dict(prefix="nets.")
        return OutputCritic(self.limits, config, tensors)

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

    @staticmethod
    def _blend(
        target: Tensor, guess: Tensor, variance: Tensor, value: Tensor, near: Tensor
    ) -> Tensor:
        """The networks' share that predicts unseen rows best, and the variances that go with it."""
        found, typical = [], (variance * near).sum() / near.sum()
        for share in (0.0, 0.25, 0.5, 0.75, 1.0):
            errors = (target - guess.lerp(value, share)).nan_to_num()
            factor, misfit = _scale(errors, variance.lerp(typical, share / 2), near)
            found.append(
                (
                    misfit,
                    [share, factor * (1 - share / 2), 0.1 * share**2, factor * typical * share / 2],
                )
            )
        return torch.tensor(min(found, key=lambda each: each[0])[1])
