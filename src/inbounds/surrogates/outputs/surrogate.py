"""A surrogate of a simulator: what each quantity will be, and the chance of passing.

A quantity is its placeholder with some chance. Otherwise its warped value z (see `regression`) is
`mean + scale · error`, where the error has heavy tails. A row passes if the solver does not fail and
every limit holds, and those events are taken to be independent.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inbounds.domain.encodings.encoding import within
from inbounds.surrogates.outputs.breaking import BreakingNets
from inbounds.surrogates.outputs.gaussian import Process, asinh
from inbounds.surrogates.outputs.limits import Forecasted, Limit, Limits, Part
from inbounds.surrogates.outputs.networks import SparseNets
from inbounds.surrogates.outputs.trees import Forests
from inbounds.surrogates.surrogate import Outputs, Posterior

TAIL = 6
THINNEST = 1e-2  # the variance below which a direction is stretched no further
CELLS = 200_000  # of a kernel matrix in one pass, to stay in the cache


def error_cdf(z: Tensor) -> Tensor:
    """Logistic in the middle, with tails that fall as the power `TAIL`."""
    return 1 / (1 + (-TAIL * asinh(z / TAIL)).exp())


def error_quantile(share: Tensor) -> Tensor:
    return TAIL * (share.logit() / TAIL).sinh()


def zca_matrix(features: Tensor, numeric: int) -> Tensor:
    """The matrix that takes out the correlations of typical rows, and turns the axes least.

    A row can stray far across a thin cloud of examples while each column still looks ordinary.
    """
    columns = features[:, :numeric].double()
    centred = columns - columns.mean(0)
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(columns))
    return axes / (variances.clamp(min=0) + THINNEST).sqrt() @ axes.T


def views(features: Tensor, whiten: Tensor) -> Tensor:
    """An encoding's features as three tables (3, n, d): numbers plain, as logarithms, and whitened."""
    count, features = len(whiten), features.cpu().double()
    plain, rest = features[:, :count], features[:, 2 * count :]
    numbers = plain, features[:, count : 2 * count], plain @ whiten
    return torch.stack([torch.cat([each, rest], 1) for each in numbers])


def _logit(chance: Tensor) -> Tensor:
    chance = chance.clamp(min=0) * (1 - 1e-12) + 1e-30
    return chance.log() - (1 - chance).log()


def _unwarped(z: Tensor, warps: Tensor) -> Tensor:
    centre, width, mean, spread = warps.unbind(1)
    return centre + width * (z * spread + mean).clamp(-200, 200).sinh()


class Expected(NamedTuple):
    """Of n rows: each quantity's warped `mean`, `scale` and chance of its `placeholder`, (k, n)."""

    mean: Tensor
    scale: Tensor
    placeholder: Tensor


@dataclass
class OutputPosterior(Posterior):
    """What is `Expected` of n rows; and, `by_verdict`, the chances of the limits that have a network."""

    surrogate: "OutputSurrogate"
    values: Tensor
    mean: Tensor
    scale: Tensor
    placeholder: Tensor
    solved: Tensor  # (n,) the chance that the solver does not fail
    by_verdict: dict[int, Tensor]

    @property
    def logit(self) -> Tensor:
        """One limit at a time, from operations that ONNX has."""
        limits = self.surrogate.limits
        return _logit(limits.chance(limits.all_rules, self.values, self) * self.solved)

    def _by_limit(self) -> tuple[Tensor, Tensor]:
        """The logits of the one-sided limits, (n, k); and the probabilities of all else that must hold.

        The first are taken all at once, which keeps a search's many small passes quick.
        """
        limits, (at, signs, edges, others) = self.surrogate.limits, self.surrogate.one_sided
        simple = TAIL * (signs * (self.mean[at].T - edges) / self.scale[at].T / TAIL).asinh()
        each = [limits.chance(part, self.values, self) for part in others]
        return simple, torch.stack([*each, self.solved], 1)

    @property
    def log_chance(self) -> Tensor:
        logits, chances = self._by_limit()
        return F.logsigmoid(logits).sum(1) + (chances.clamp(min=0).prod(1) + 1e-300).log()

    def limit_logits(self) -> Tensor:
        logits, chances = self._by_limit()
        return torch.cat([logits, chances.logit(1e-15)], 1)

    def outputs(self) -> Outputs:
        names = self.surrogate.limits.names
        return Outputs(names, *(each[: len(names)].T.numpy() for each in self.moments()))

    def draws(self, shares: Callable[[int], Tensor]) -> Tensor:
        surrogate, count = self.surrogate, self.surrogate.limits.first_derived
        of_errors, of_events = shares(2 * count)[:, None].split(count)
        z = self.mean[:count, :, None] + self.scale[:count, :, None] * error_quantile(of_errors)
        usual = _unwarped(z, surrogate.warps[:count, :, None, None])
        special = z.new_tensor([each or 0.0 for each in surrogate.placeholders[:count]])[
            :, None, None
        ]
        drawn = torch.where(of_events < self.placeholder[:count, :, None], special, usual)
        return torch.from_numpy(surrogate.limits.folded(drawn.numpy())).permute(1, 2, 0)

    def chance(self, limit: Limit) -> Tensor:
        if limit.quantity in self.by_verdict:
            return self.by_verdict[limit.quantity]
        return self.surrogate.chance_by_value(
            limit, Expected(self.mean, self.scale, self.placeholder)
        )

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each quantity's mean and standard deviation in its own units, (k, n)."""
        errors = error_quantile((torch.arange(64, dtype=torch.float64) + 0.5) / 64)[:, None, None]
        # Errors were sized near the limits, where the calls went. Elsewhere they are larger, so
        # a third of what that took off the process's own deviation is given back, in logarithms.
        scale = self.scale * self.surrogate.blend[:, 2:3].clamp(1e-6, 1) ** (-1 / 6)
        draws = _unwarped(self.mean + errors * scale, self.surrogate.warps[..., None])
        special = self.mean.new_tensor([[each or 0.0] for each in self.surrogate.placeholders])
        usual, share = draws.mean(0), self.placeholder
        variance = (1 - share) * (draws.var(0) + share * (usual - special) ** 2)
        return usual.lerp(special, share), variance.sqrt()


class OutputSurrogate(nn.Module):
    """It stays on the CPU. `config` and the state dict together restore it.

    Each quantity is a blend of its Gaussian process and of its networks and its trees if it has
    any. One more set of networks, the last, tells where the solver fails.
    """

    whiten: Tensor
    warps: Tensor  # (k, 4) centre, width, and the warped mean and spread
    blend: Tensor  # (k, 5) each quantity's `Blend`
    odds: Tensor  # (k + 1, 2) slope and offset from the networks' logits to true ones
    kinds: Tensor  # and `widening`: see `calibration.widening`
    widening: Tensor | None

    def __init__(self, limits: Limits, config: dict, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.limits, self.config = limits, config
        self.placeholders, self.whole = config["placeholders"], config["whole"]
        self.process = Process({k.removeprefix("process."): v for k, v in tensors.items()})
        with torch.random.fork_rng([]):
            self.nets = SparseNets(len(config["with_networks"]), self.process.weights.shape[2])
        self.nets.load_state_dict(within(tensors, "nets."))
        self.nets.requires_grad_(False)
        self._with_verdicts = config.get("with_verdicts", [])
        if self._with_verdicts:
            with torch.random.fork_rng([]):
                self.breaking = BreakingNets(
                    len(self._with_verdicts), self.process.weights.shape[2]
                )
            self.breaking.requires_grad_(False).load_state_dict(within(tensors, "breaking."))
        for name in ("whiten", "warps", "blend", "odds"):
            self.register_buffer(name, tensors[name])
        for name in ("kinds", "widening"):  # which a model before format 5 lacks
            self.register_buffer(name, tensors.get(name))
        self.forests = Forests(tensors["forests.nodes"])
        places = torch.eye(limits.size + 1, dtype=torch.float64)
        self._network_places = places[:, config["with_networks"]]
        self._tree_places = places[:-1, config["with_trees"]]

    @property
    def chunk(self) -> int:
        return max(32, CELLS // self.process.points[..., 0].numel())

    @cached_property
    def one_sided(self) -> tuple[list[int], Tensor, Tensor, list[Part]]:
        """The quantities, signs and warped edges of needed limits that are one edge; and the rest."""
        at, sides, others = [], [], []
        for part in self.limits.needed:
            k = part.quantity if isinstance(part, Limit) else None
            is_plain = (
                k is not None and self.placeholders[k] is None and k not in self._with_verdicts
            )
            match part.intervals(self.whole[k]) if isinstance(part, Limit) and is_plain else []:
                case [(low, high)] if math.isinf(low) != math.isinf(high) and k is not None:
                    at.append(k)
                    sides.append(
                        (1, self.warped(k, low)) if high == math.inf else (-1, self.warped(k, high))
                    )
                case _:
                    others.append(part)
        signs, edges = torch.tensor(sides, dtype=torch.float64).reshape(-1, 2).T
        return at, signs, edges, others

    def warped(self, k: int, values: Tensor | float) -> Tensor:
        """The z of quantity `k` at `values`."""
        centre, width, mean, spread = self.warps[k].unbind()
        return (asinh((values - centre) / width) - mean) / spread

    def chance_by_value(self, limit: Limit, expected: Expected) -> Tensor:
        k = limit.quantity
        mean, scale, placeholder = (each[k] for each in expected)

        def score(value: float) -> Tensor:
            return (self.warped(k, value) - mean) / scale

        return limit.chance(
            Forecasted(score, error_cdf, self.whole[k], self.placeholders[k], placeholder)
        )

    def _chances_by_verdict(self, x: Tensor, expected: Expected) -> dict[int, Tensor]:
        if not self._with_verdicts:
            return {}
        limits = self.limits.sole()
        by_value = torch.stack(
            [self.chance_by_value(limits[k], expected) for k in self._with_verdicts]
        )
        chances = 1 / (1 + (-self.breaking.logits(x, _logit(by_value)).clamp(min=-300)).exp())
        return dict(zip(self._with_verdicts, chances.unbind(), strict=True))

    def posterior(self, values: Tensor, features: Tensor) -> OutputPosterior:
        inputs = views(features, self.whiten)
        mean, variance = self.process(inputs)
        value = net_variance = logit = 0 * torch.cat([mean, mean[:1]])
        if self.config["with_networks"]:
            found = self.nets(inputs[0].float()).double()
            middle = found.sum(1) / found.shape[1]
            apart = (found[..., 0] - middle[:, None, :, 0]).square().sum(1) / (found.shape[1] - 1)
            value, net_variance, logit = (
                self._network_places @ each for each in (middle[..., 0], apart, middle[..., 1])
            )
        trees = (
            self._tree_places @ self.forests(inputs[0].float()).double()
            if self.config["with_trees"]
            else mean
        )
        net_share, tree_share, of_process, of_nets, beside = self.blend[..., None].unbind(1)
        mean = mean + net_share * (value[:-1] - mean) + tree_share * (trees - mean)
        events = 1 / (1 + (-logit * self.odds[:, :1] - self.odds[:, 1:]).exp())
        scale = (of_process * variance + of_nets * net_variance[:-1] + beside).sqrt()
        if self.widening is not None and self.widening.numel():
            choices = inputs[0, :, len(self.whiten) :]
            is_of_kind = (torch.cat([choices, -choices], 1) > self.kinds).double()
            scale = scale * (1 + (is_of_kind * (self.widening[:, None] - 1)).amax(2))
        expected = Expected(mean, scale, events[:-1])
        by_verdict = self._chances_by_verdict(inputs[0].float(), expected)
        return OutputPosterior(self, values.cpu(), *expected, 1 - events[-1], by_verdict)
