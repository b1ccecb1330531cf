"""A map from standard normal noise into the region that linear rules leave, spread nearly evenly.

    x        the columns that the rules name
    slack    the room that x has to each inequality, and to each end of a range
    y        the slacks of a basis: as many of the tightest inequalities as x has free directions

Equalities are kept by moving only in their null space. In the basis, an even spread has nearly
independent coordinates: for a mixture they are the ingredients, and for columns in rising order
the gaps. Hit-and-run measures the distribution of each, and noise is taken to it by its quantiles.
A point that still breaks an inequality is reflected back in.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import linalg, optimize, special
from torch import Tensor, nn

from inbounds.domain.encodings.marginals import locate
from inbounds.domain.linear import System

CHAINS, SWEEPS = 192, 40  # of hit-and-run, whose first half is discarded
KNOTS = np.array([-40, -2.05, *np.linspace(-1.8, 2.6, 23), 5, 40])  # 2 % of draws lie on each face
MOST_REFLECTIONS = 60
REBOUND = 1.25  # a mirror's 2 would thin out the faces, near which most of a wide polytope lies
CENTRED = 1e-3  # the length of a Newton step
THIN = 1e-9  # of a range: a slack that cannot be more is an equality in disguise


class _Region(NamedTuple):
    """x = origin + directions · u, and slack = offsets + slopes · u."""

    origin: np.ndarray
    directions: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray

    def most(self, gains: np.ndarray) -> np.ndarray:
        """The u at which `gains` · u is greatest."""
        return np.asarray(
            optimize.linprog(-gains, -self.slopes, self.offsets, bounds=(None, None)).x
        )

    def inmost(self) -> tuple[np.ndarray, float]:
        """The u whose least slack is greatest, and that slack."""
        widened = self._replace(slopes=np.column_stack([self.slopes, -np.ones(len(self.slopes))]))
        *u, least = widened.most(np.eye(self.slopes.shape[1] + 1)[-1])
        return np.array(u), least


def _region(system: System) -> _Region:
    """Each step has its whole cell. The first slacks are to the columns' lower ends."""
    low, high = system.low - system.step / 2, system.high + system.step / 2
    width, eye = high - low, np.eye(len(low))

    def in_units(lines: np.ndarray) -> np.ndarray:
        scaled = np.column_stack([lines[:, :-1] * width, lines[:, :-1] @ low + lines[:, -1]])
        return scaled / np.linalg.norm(scaled[:, :-1], axis=1, keepdims=True).clip(1e-300)

    ends = [np.column_stack([eye, 0 * low]), np.column_stack([-eye, 1 + 0 * low])]
    slacks = np.concatenate([*ends, in_units(system.inequalities)])
    equalities = np.concatenate([in_units(system.equalities), ends[0][width == 0]])
    while True:
        start = np.linalg.lstsq(equalities[:, :-1], -equalities[:, -1])[0]
        null = linalg.null_space(equalities[:, :-1], 1e-9) if len(equalities) else eye
        offsets, slopes = slacks[:, :-1] @ start + slacks[:, -1], slacks[:, :-1] @ null
        is_constant = np.linalg.norm(slopes, axis=1) < THIN
        offsets[is_constant], slopes[is_constant] = 1.0, 0.0
        region = _Region(low + width * start, width[:, None] * null, offsets, slopes)
        if not null.size or region.inmost()[1] > THIN:
            return region
        # One that cannot be met at all, by rounding error, is taken for an equality too.
        loose = region._replace(offsets=offsets + 1e3 * THIN)
        most = np.array(
            [
                offset + slope @ loose.most(slope)
                for offset, slope in zip(offsets, slopes, strict=True)
            ]
        )
        equalities = np.concatenate([equalities, slacks[most <= max(most.min(), 1e4 * THIN)]])


def _analytic_centre(region: _Region) -> np.ndarray:
    """The u at which the product of the slacks is greatest, by damped Newton steps."""
    u = region.inmost()[0]
    for _ in range(200):
        rows = region.slopes / (region.offsets + region.slopes @ u)[:, None]
        step = np.linalg.lstsq(rows, np.ones(len(rows)))[0]
        length = np.linalg.norm(rows @ step)
        u = u + step / (1 + length)
        if length < CENTRED:
            break
    return u


def _basis(rows: np.ndarray, first: Sequence[int]) -> list[int]:
    """As many `rows` as they have columns: those of `first` that are independent, then the weightiest."""
    rows, chosen = np.linalg.qr(rows).Q, list[int]()
    while len(chosen) < rows.shape[1]:
        sizes = np.linalg.norm(rows, axis=1).round(9)
        i = next((i for i in first if sizes[i] > 0), int(sizes.argmax()))
        chosen.append(i)
        rows = rows - np.outer(rows @ rows[i], rows[i]) / (rows[i] @ rows[i])
    return chosen


def _hit_and_run(start: np.ndarray, slack: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Draws of y, by moves along each of its axes in turn. `slack` and `logs` are lines in y.

    `logs` are the logarithmic columns, over whose logarithms the draws are spread.
    """
    rng, y, draws = np.random.default_rng(0), np.tile(start, (CHAINS, 1)), []
    for _ in range(SWEEPS):
        room, sizes = (y @ lines[:, :-1].T + lines[:, -1] for lines in (slack, logs))
        for j, slopes in enumerate(slack[:, :-1].T):
            rising, falling = slopes > THIN, slopes < -THIN
            back = (room[:, rising] / slopes[rising]).min(1)
            on = (room[:, falling] / -slopes[falling]).min(1, initial=1e9)
            move = rng.random(CHAINS) * (back + on) - back
            ratios = sizes / (sizes + move[:, None] * logs[:, j]).clip(1e-300)
            move *= np.log(rng.random(CHAINS)) < np.log(ratios.clip(1e-300)).sum(1)
            y[:, j] += move
            room += move[:, None] * slopes
            sizes += move[:, None] * logs[:, j]
        draws.append(y.copy())
    return np.concatenate(draws[SWEEPS // 2 :])


def _interpolated(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """For each column of `x` (n, k), along its own line through `knots` and `values` (k, m)."""
    at = locate(knots, x.T)
    low, high = knots.gather(1, at), knots.gather(1, at + 1)
    share = ((x.T - low) / torch.where(high > low, high - low, 1.0)).clamp(0, 1)
    return (values.gather(1, at) * (1 - share) + values.gather(1, at + 1) * share).T


class Polytope(nn.Module):
    columns: Tensor  # (d,) the places of x among all columns
    slots: Tensor  # (k,) the dimensions of the noise that y comes from
    quantiles: Tensor  # (k, knots) of y
    ease: Tensor  # (k,) what a reflection may move each y by, beside its own size; 0 for not at all
    others: Tensor  # (m, k + 1) the other slacks, as lines in y
    to_x: Tensor  # (d, k + 1)
    to_y: Tensor  # (k, d + 1)

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    @classmethod
    def of(cls, system: System, is_log: np.ndarray, held: Sequence[int]) -> Self | None:
        """None if the rules leave one point. A `held` column keeps a dimension of its own."""
        region = _region(system)
        if not region.directions.size:
            return None
        centre = _analytic_centre(region)
        slack = region.offsets + region.slopes @ centre
        own = [place for place, i in enumerate(system.columns) if i in held]
        basis = _basis(region.slopes / slack[:, None], own)
        inverse = np.linalg.inv(region.slopes[basis])

        def in_y(slopes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
            return np.column_stack(
                [slopes @ inverse, offsets - slopes @ inverse @ region.offsets[basis]]
            )

        slacks, to_x = in_y(region.slopes, region.offsets), in_y(region.directions, region.origin)
        draws = _hit_and_run(slack[basis], slacks, to_x[is_log])
        quantiles = np.quantile(draws, special.ndtr(KNOTS), axis=0).T
        tops = [region.offsets[i] + region.slopes[i] @ region.most(region.slopes[i]) for i in basis]
        quantiles[:, :2], quantiles[:, -2:] = 0.0, np.array(tops)[:, None]

        spare = iter([place for place in range(len(system.columns)) if place not in own])
        slots = [system.columns[i if i in own else next(spare)] for i in basis]
        unit = np.where(system.high > system.low, system.high - system.low, 1.0)[:, None]
        to_y = np.linalg.pinv(to_x[:, :-1] / unit) / unit.T
        arrays = {
            "columns": np.array(system.columns),
            "slots": np.array(slots),
            "quantiles": quantiles,
            "ease": np.where(np.isin(basis, own), 0, 0.1 * draws.mean(0)),
            "others": np.delete(slacks, basis, 0),
            "to_x": to_x,
            "to_y": np.column_stack([to_y, -to_y @ to_x[:, -1]]),
        }
        return cls({name: torch.tensor(array) for name, array in arrays.items()})

    def _knots(self) -> Tensor:
        return torch.tensor(KNOTS).expand_as(self.quantiles).contiguous()

    def _reflected(self, y: Tensor) -> Tensor:
        """In the inequality that it breaks most, again and again. Large coordinates move most."""
        for _ in range(min(MOST_REFLECTIONS, 2 * len(self.others))):
            least, worst = (y @ self.others[:, :-1].T + self.others[:, -1]).min(1, keepdim=True)
            if not torch.compiler.is_exporting() and (least >= -THIN).all():
                break
            normal = self.others[worst[:, 0], :-1]
            way = normal * (y + self.ease) * (self.ease > 0)
            y = y - REBOUND * least.clamp(max=0) * way / (way * normal).sum(1, keepdim=True).clamp(
                min=1e-30
            )
            y = y.clamp(min=0)
        return y

    def decode(self, noise: Tensor) -> Tensor:
        """x, from the noise of all columns."""
        y = self._reflected(
            _interpolated(noise[:, self.slots].double(), self._knots(), self.quantiles)
        )
        return y @ self.to_x[:, :-1].T + self.to_x[:, -1]

    def encode(self, values: Tensor) -> Tensor:
        """The noise in the `slots`, from the values of all columns."""
        y = values[:, self.columns].nan_to_num() @ self.to_y[:, :-1].T + self.to_y[:, -1]
        return _interpolated(y, self.quantiles[:, 1:-1].contiguous(), self._knots()[:, 1:-1])
