"""Fitting a surrogate to a simulator's quantities: its outputs, and expressions of them in rules.

    n, d, k   rows, input features, quantities
    y         (k, n) the quantities, NaN where one is unknown or a placeholder
    z         (k, n) y warped to a mean of 0 and a spread of 1; every model predicts z
    edge      (k, 1) the z of the limit that is nearest each quantity's median
    event     that a quantity is its placeholder; and, as number k, that the solver fails

Every quantity gets a Gaussian process. One whose limit the process leaves in doubt also gets small
networks and, in a final fit, trees. The three are blended, and their errors sized, on every fifth
row: hyperparameters flatter the rows that they were fitted to, so those rows are held out of that.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from inbounds.surrogates.gp.sparse import SparsePosterior
from inbounds.surrogates.outputs.breaking import BreakingNets, Verdicts
from inbounds.surrogates.outputs.calibration import HeldOut, blend, platt, widening
from inbounds.surrogates.outputs.limits import Limits
from inbounds.surrogates.outputs.networks import FOLDS, SparseNets
from inbounds.surrogates.outputs.placeholders import find_placeholder
from inbounds.surrogates.outputs.processes import NEWEST, Processes, Warped
from inbounds.surrogates.outputs.surrogate import Expected, OutputSurrogate, error_cdf, views
from inbounds.surrogates.outputs.trees import Forests, grow
from inbounds.surrogates.surrogate import Effort

Minimise = Callable[[nn.Module, Callable[[], Tensor], int, float], object]

HELD_OUT_EVERY = 5
LEAST_HELD_OUT = 30  # with fewer such rows, nothing else could be shown to beat a process
NEAR_LIMIT = 0.7  # in z: an error this far from the limit counts half, when errors are sized
VERDICT_ROWS, ROWS_A_STEP, MOST_STEPS = 3_000, 3, 6_000  # for the networks of `breaking`
LEAST_BREAKS, LEAST_SURPRISE, MOST_LIMITS = 3, 0.002, 24  # in the held-out rows; for each; in all
USUAL_ROWS = 1_500  # beyond which the networks' work grows with the rows
NETWORK_RATE, VERDICT_RATE = 0.04, 0.02
KEPT_BITS = 28  # of each number; eight digits
NEVER = -30.0  # the logit of an event that has not been seen


class Schedule(NamedTuple):
    """The steps are for going on from an earlier fit; a fresh start takes more."""

    kernel_cells: int  # over all quantities, in one step on the hyperparameters
    prior_steps: int
    network_steps: int
    forests: int
    learns_verdicts: bool = False
    doubtful: float = 0.03  # the share of verdicts in doubt at which networks are tried as well

    def for_rows(self, rows: int) -> "Schedule":
        growth = max(1.0, rows / USUAL_ROWS)
        return self._replace(
            network_steps=int(self.network_steps * growth), doubtful=self.doubtful / growth
        )


SCHEDULES = {
    Effort.QUICK: Schedule(kernel_cells=150_000, prior_steps=15, network_steps=120, forests=0),
    Effort.THOROUGH: Schedule(kernel_cells=700_000, prior_steps=30, network_steps=300, forests=0),
    Effort.FINAL: Schedule(
        kernel_cells=2_000_000, prior_steps=60, network_steps=400, forests=12, learns_verdicts=True
    ),
}


class Calls(NamedTuple):
    """What the simulator was asked, and what it said."""

    features: Tensor  # (n, d)
    bounded: np.ndarray  # (n, b) the columns of a space; a table has none
    quantities: np.ndarray  # (n, k)
    failed: np.ndarray  # (n,) whether the solver did


class CheapRows(NamedTuple):
    """A cheap model's corrected results, as further rows. They say nothing of any event."""

    features: Tensor  # (m, d)
    y: np.ndarray  # (k, m)
    stds: np.ndarray  # (k, m) of the correction

    def variances(self, warps: Tensor) -> Tensor:
        """(k,): the median variance of the correction, in z."""
        centre, width, _, spread = warps.T[..., None]
        y, stds = torch.tensor(self.y), torch.tensor(self.stds)
        in_z = stds / (spread * torch.hypot(width, y - centre))
        return F.pad(in_z, (0, 1), value=torch.nan).square().nanmedian(1).values.nan_to_num()


def _rounded(numbers: np.ndarray) -> np.ndarray:
    """A simulator's last digits may vary with its batch, and timing decides the batches.

    A fit would magnify that difference, and then a seed would not repeat.
    """
    fraction, exponent = np.frexp(numbers)
    return np.ldexp(np.round(fraction * 2**KEPT_BITS), exponent - KEPT_BITS)


def _without_infinities(column: np.ndarray, edges: list[float]) -> np.ndarray:
    """An infinity becomes a number beyond all others and all limits, so that its place is learned."""
    finite = np.append(column[np.isfinite(column)], edges)
    if not len(finite):
        return column
    margin = np.ptp(finite) or abs(finite[0]) or 1.0
    return column.clip(finite.min() - margin, finite.max() + margin)


def is_whole(column: np.ndarray) -> bool:
    return bool(np.all(column[np.isfinite(column)] % 1 == 0))


def as_numbers(
    quantities: np.ndarray, limits: Limits, bounded: np.ndarray
) -> tuple[np.ndarray, list[float | None]]:
    """y, and each quantity's placeholder."""
    edges = limits.edges()
    columns = np.array(
        [_without_infinities(y, edges.get(k, [])) for k, y in enumerate(quantities.T)]
    )
    placeholders = [
        None
        if len(limits.names) <= k < limits.first_derived  # a piece of a curve
        else find_placeholder(column, limits.singled_out(k), bounded, edges.get(k, []))
        for k, column in enumerate(columns)
    ]
    is_placeholder = columns == np.array(placeholders, dtype=float)[:, None]
    return np.where(is_placeholder | ~np.isfinite(columns), np.nan, _rounded(columns)), placeholders


def _held_out_tests(warped: Warped, left_out: SparsePosterior, held_out: Tensor) -> list[HeldOut]:
    """How each process predicts the newest rows. Those that are held out, and near a limit, weigh most."""
    z = warped.z[:, NEWEST]
    mean, variance = map(torch.tensor, (left_out.left_out_mean, left_out.left_out_variance))
    near_limit = 1 / (1 + ((mean - warped.edge) / NEAR_LIMIT).square())
    weights = (~z.isnan() & held_out[NEWEST]) * near_limit
    return [HeldOut(*each) for each in zip(z, mean, variance, weights, strict=True)]


def _event_odds(logits: dict[int, Tensor], events: np.ndarray) -> Tensor:
    """(k + 1, 2): the slope and offset that make each event's held-out `logits` true."""
    odds = torch.tensor([[0.0, NEVER]] * len(events), dtype=torch.float64)
    for k, happened in enumerate(events):
        if np.nansum(happened):
            seen = ~np.isnan(happened)
            odds[k] = torch.tensor(platt(logits[k].numpy()[seen], happened[seen]))
    return odds


class Regression:
    """It keeps its hyperparameters and networks, so that each later fit is short."""

    def __init__(
        self, limits: Limits, whiten: Tensor, log_units: np.ndarray, minimise: Minimise
    ) -> None:
        self.limits, self._whiten, self._minimise = limits, whiten, minimise
        self._edges = limits.edges()
        self._processes = Processes(log_units, whiten.numpy())
        self._nets: dict[int, dict[str, Tensor]] = {}

    def fit(self, calls: Calls, effort: Effort, cheap: CheapRows | None = None) -> OutputSurrogate:
        features, bounded, quantities, failed = calls
        (numbers, placeholders), columns = (
            as_numbers(quantities, self.limits, bounded),
            quantities.T,
        )
        is_placeholder = np.isnan(numbers) & ~np.isnan(columns)
        events = np.vstack([np.where(np.isnan(columns), np.nan, is_placeholder), failed])
        if cheap:
            features, numbers = torch.cat([features, cheap.features]), np.hstack([numbers, cheap.y])
            columns, events = (
                np.pad(each, ((0, 0), (0, len(cheap.features))), constant_values=np.nan)
                for each in (columns, events)
            )
        y = torch.tensor(numbers)

        inputs, schedule = views(features, self._whiten), SCHEDULES[effort].for_rows(len(features))
        x, held_out = inputs[0].float(), torch.arange(len(features)) % HELD_OUT_EVERY == 1
        process, warped, left_out = self._processes.fit(
            inputs.numpy(),
            numbers,
            self._nearest_limits(y),
            held_out.numpy(),
            schedule.prior_steps,
            schedule.kernel_cells,
        )
        tests = _held_out_tests(warped, left_out, held_out)
        doubtful = self._doubtful(tests, warped.edge, schedule)

        with_networks = [k for k in range(len(events)) if k in doubtful or np.nansum(events[k])]
        nets = self._fit_networks(x, warped, events, with_networks, schedule)
        unseen = dict(zip(with_networks, nets.unseen(x).double(), strict=True))
        by_networks = {k: unseen[k][NEWEST, 0] for k in doubtful}
        by_trees = {
            k: Forests(grow(x[~held_out], warped.z[k, ~held_out])[None])(x[NEWEST])[0]
            for k in doubtful[: schedule.forests]
        }
        blends = [blend(test, by_networks.get(k), by_trees.get(k)) for k, test in enumerate(tests)]
        forests = {k: grow(x, warped.z[k]) for k in by_trees if blends[k].trees}

        config = {
            "outputs": self.limits.names,
            "axes": self.limits.axes,
            "pieces": self.limits.piece_counts,
            "placeholders": placeholders,
            "whole": list(map(is_whole, columns)),
            "with_networks": with_networks,
            "with_trees": list(forests),
        }
        tensors = {
            "whiten": self._whiten,
            "warps": warped.warps,
            "blend": torch.tensor(blends).double(),
            "odds": _event_odds({k: each[:, 1] for k, each in unseen.items()}, events),
            "forests.nodes": torch.stack(list(forests.values()) or [torch.zeros(0)]),
        }
        if cheap:
            tensors["blend"][:, -1] += cheap.variances(warped.warps)
        tensors |= process.state_dict(prefix="process.") | nets.state_dict(prefix="nets.")
        seen = [
            each.applied(tests[k], by_networks.get(k), by_trees.get(k))
            for k, each in enumerate(blends)
        ]
        means, scales = map(torch.stack, zip(*seen, strict=True))
        errors = (warped.z[:, NEWEST] - means) / scales
        tensors["kinds"], tensors["widening"] = widening(
            inputs[0, NEWEST, len(self._whiten) :], errors
        )
        surrogate = OutputSurrogate(self.limits, config, tensors)
        if not schedule.learns_verdicts or len(x) < VERDICT_ROWS:
            return surrogate
        logits = torch.stack(
            [unseen[k][NEWEST, 1] if k in unseen else 0 * tests[0].mean for k in range(len(y))]
        )
        chances = (logits * tensors["odds"][:-1, :1] + tensors["odds"][:-1, 1:]).sigmoid()
        expected = Expected(means, scales, chances)
        return self._with_verdicts(surrogate, expected, x, columns, warped, held_out)

    def _with_verdicts(
        self,
        surrogate: OutputSurrogate,
        expected: Expected,
        x: Tensor,
        columns: np.ndarray,
        warped: Warped,
        held_out: Tensor,
    ) -> OutputSurrogate:
        """Each limit that surprises what is `expected` of the newest rows gets a network."""
        tested, holds, by_value, surprises = held_out[NEWEST], {}, {}, {}
        for k, limit in self.limits.sole().items():
            holds[k] = torch.tensor(
                [np.nan if np.isnan(y) else limit.holds(y) for y in columns[k]]
            ).float()
            by_value[k] = surrogate.chance_by_value(limit, expected)[tested].logit(1e-9)
            truth = holds[k][NEWEST][tested].double()
            if min((truth == 0).sum(), (truth == 1).sum()) >= LEAST_BREAKS:
                surprises[k] = -F.logsigmoid(by_value[k] * (2 * truth - 1)).nanmean().item()
        worst = sorted(surprises, key=lambda k: -surprises[k])[:MOST_LIMITS]
        if not (wanted := [k for k in worst if surprises[k] > LEAST_SURPRISE]):
            return surrogate
        is_test = held_out & (torch.arange(len(x)) >= len(x) - len(tested))
        all_holds = torch.stack([holds[k] for k in wanted])
        nets = BreakingNets(len(wanted), x.shape[1])
        verdicts = Verdicts(
            (warped.z - warped.edge)[wanted][:, ~is_test].float(), all_holds[:, ~is_test]
        )
        steps = min(MOST_STEPS, len(x) // ROWS_A_STEP)
        self._minimise(nets, partial(nets.loss, x[~is_test], verdicts), steps, VERDICT_RATE)
        nets.calibrate(
            x[is_test], torch.stack([by_value[k] for k in wanted]), all_holds[:, is_test]
        )
        tensors = surrogate.state_dict() | nets.state_dict(prefix="breaking.")
        return OutputSurrogate(self.limits, surrogate.config | {"with_verdicts": wanted}, tensors)

    def _nearest_limits(self, y: Tensor) -> np.ndarray:
        """(k, 1): each quantity's limit that is nearest its median, or the median if it has none."""
        nearest = []
        for k, median in enumerate(y.nanmedian(1).values.nan_to_num().tolist()):
            edges = np.array(self._edges.get(k) or [median])
            nearest.append([edges[np.abs(edges - median).argmin()]])
        return np.array(nearest)

    def _doubtful(self, tests: list[HeldOut], edge: Tensor, schedule: Schedule) -> list[int]:
        """The quantities whose limit the process often misjudges, the worst first."""
        doubts = {}
        for k, test in enumerate(tests):
            if self._edges.get(k) and (test.weights > 0).sum() >= LEAST_HELD_OUT:
                scale = (blend(test).of_process * test.variance).sqrt()
                wrong_side = error_cdf(-(test.mean - edge[k]).abs() / scale)
                doubts[k] = float((wrong_side * ~test.z.isnan()).mean())
        worst_first = sorted(doubts, key=lambda k: -doubts[k])
        return [k for k in worst_first if doubts[k] > schedule.doubtful / len(self._edges)]

    def _fit_networks(
        self, x: Tensor, warped: Warped, events: np.ndarray, wanted: list[int], schedule: Schedule
    ) -> SparseNets:
        """One set of networks for each of the `wanted` quantities and events."""
        nets, new = SparseNets(len(wanted), x.shape[1]), set(wanted) - set(self._nets)
        state = nets.state_dict()
        for place, k in enumerate(wanted):
            for name, value in self._nets.get(k, {}).items():
                state[name][place] = value
        if wanted and len(x) >= FOLDS:
            z = F.pad(warped.z.float(), (0, 0, 0, 1), value=torch.nan)  # a failure has no value
            edges = F.pad(warped.edge[:, 0].float(), (0, 1))
            data = x, z[wanted], torch.tensor(events[wanted]).float(), edges[wanted]
            steps = schedule.network_steps * (2 if 3 * len(new) > len(wanted) else 1)
            self._minimise(nets, lambda: nets.loss(*data), steps, NETWORK_RATE)
        for place, k in enumerate(wanted):
            self._nets[k] = {name: value[place] for name, value in state.items()}
        return nets
