"""Fitting the Gaussian processes of `gp` to all the calls, over the whole domain.

k, n, d   quantities, rows, input features
views     (3, n, d) the features: plain, as logarithms, and whitened
y, z      (k, n) the quantities, and the same warped to a mean of 0 and a spread of 1; NaN if unknown
edges     (k, 1) each quantity's limit
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from inbounds.surrogates.gp.likelihood import Hyperparameters, Likelihood, TrainingData, fit
from inbounds.surrogates.gp.sparse import SparsePosterior, condition
from inbounds.surrogates.gp.warping import Standardised
from inbounds.surrogates.outputs.gaussian import Process


@dataclass(frozen=True)
class ProcessSettings:
    first_steps: int = 60  # of Adam, from the initial hyperparameters
    restart_rows: int = 1_000  # with fewer, a fit starts afresh each time that they have doubled
    directions_from: int = 100  # rows, from which correlated columns get learned directions
    directions: int = 16  # at most
    direction_scale: float = 0.3  # of the whitened columns, which sets how fast Adam turns them
    correlated: float = 2.0  # the condition number of the whitening from which they count as such
    unguided_rows: int = 16  # the first ones, most of which no surrogate chose
    newest_rows: int = 5_000  # with more a process gains little, and the networks take over
    inducing_cells: int = 2_500_000  # of the kernel between inducing rows, over all quantities
    least_noise: float = 1e-7  # a variance of z


PROCESSES = ProcessSettings()
NEWEST = slice(-PROCESSES.newest_rows, None)


class Warped(NamedTuple):
    """`z`; the z of each `edge`; and `warps` (k, 4): an asinh's centre and width, and a mean and spread."""

    z: Tensor
    edge: Tensor
    warps: Tensor


class Fitted(NamedTuple):
    """`left_out` has the leave-one-out predictions of the `NEWEST` rows."""

    process: Process
    warped: Warped
    left_out: SparsePosterior


def _units(y: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(k, 1): each quantity's median gap to its limit; or that of the first calls, if it is larger."""
    gaps = torch.tensor(abs(y - edges))
    medians = [each.nanmedian(1).values for each in (gaps, gaps[:, : PROCESSES.unguided_rows])]
    units = torch.fmax(*medians).numpy()[:, None]
    for stand_in in (gaps.nan_to_num().amax(1, keepdim=True).numpy(), 1e-3 * abs(edges), 1e-3):
        units = np.where(units > 0, units, stand_in)
    return units


def _inducing_rows(z: Tensor, edge: Tensor) -> np.ndarray:
    """For each quantity, (k, m) known rows drawn at random, with those near its limit more often."""
    count = int(np.clip((PROCESSES.inducing_cells / len(z)) ** 0.5, 128, 768))
    # The least of exponential waits, each divided by a weight, are a weighted sample.
    waits = -torch.rand(z.shape).log() * (0.3 + (z - edge).abs())
    return waits.nan_to_num(torch.inf).argsort(1)[:, :count].numpy()


class Processes:
    """It keeps the hyperparameters, so that each later fit is short.

    The first features are the numeric columns, or *numbers*. `whiten` decorrelates those, and each of
    `log_units` turns one's logarithmic view back into a natural logarithm, or is 0 if it is not positive.
    The learned directions of `gp.likelihood` combine those whitened numbers.
    """

    def __init__(self, log_units: np.ndarray, whiten: np.ndarray) -> None:
        self._log_units, self._whiten = log_units, whiten
        self._hyperparameters = Hyperparameters.initial(0, 0)
        self._rows_at_restart = 0

    @cached_property
    def _is_correlated(self) -> bool:
        return bool(self._whiten.size and np.linalg.cond(self._whiten) > PROCESSES.correlated)

    def _wants_directions(self, rows: int) -> bool:
        return self._is_correlated and rows >= PROCESSES.directions_from

    def _needs_restart(self, rows: int) -> bool:
        has_doubled = 2 * self._rows_at_restart <= rows < PROCESSES.restart_rows
        lacks_directions = (
            self._wants_directions(rows) and not self._hyperparameters.directions.size
        )
        return not self._rows_at_restart or has_doubled or lacks_directions

    def _restart(self, quantities: int, rows: int, features: int) -> None:
        self._hyperparameters = initial = Hyperparameters.initial(quantities, features)
        if self._wants_directions(rows):
            numbers = len(self._whiten)
            count = min(PROCESSES.directions, numbers)
            self._hyperparameters = initial.with_directions(count, numbers)
        self._rows_at_restart = rows

    @property
    def _to_whitened(self) -> np.ndarray:
        """(numbers, p): from the encoding's numbers to the inputs of the directions; p is 0 with none."""
        return PROCESSES.direction_scale * self._whiten[:, : self._hyperparameters.projection[1]]

    def fit(
        self,
        views: np.ndarray,
        y: np.ndarray,
        edges: np.ndarray,
        held_out: np.ndarray,
        steps: int,
        kernel_cells: int,
    ) -> Fitted:
        """The likelihood leaves out the rows that are `held_out`. A step has about `kernel_cells`."""
        _, rows, features = views.shape
        if self._needs_restart(rows):
            self._restart(len(y), rows, features)
            steps = max(steps, PROCESSES.first_steps)
        log_units, units = np.zeros(features), _units(y, edges)
        log_units[: len(self._log_units)] = self._log_units
        t = np.where(log_units > 0, views[1] * log_units, views[0])  # see `gp.kernel`
        whitened = views[0, :, : len(self._whiten)] @ self._to_whitened
        data = TrainingData(
            t, log_units > 0, (y - edges) / units, np.zeros(rows), whitened=whitened
        )
        varied = np.flatnonzero(np.fmax.reduce(y, 1) > np.fmin.reduce(y, 1))
        batch = int(np.clip((kernel_cells / max(1, len(varied))) ** 0.5, 96, 600))
        fit(self._hyperparameters, data.subset(~held_out), varied, steps, batch, warp_kinds=(0, 1))

        warp = self._hyperparameters.warp(data)
        z, mean, std, _ = Standardised.of(data.y, warp)
        centre, width, offset = warp.as_asinh()
        warps = (
            edges + units * centre,
            units * width,
            abs(warp.a) * mean + offset,
            abs(warp.a) * std,
        )
        parts = np.where(np.isnan(y), np.nan, z), -mean / std, np.hstack(warps)
        return self._conditioned(data.subset(NEWEST), Warped(*map(torch.tensor, parts)), log_units)

    def _conditioned(self, data: TrainingData, warped: Warped, log_units: np.ndarray) -> Fitted:
        h, z, features = self._hyperparameters, warped.z[:, NEWEST], len(log_units)
        noise, each, scales = h.noise_variances[:, :1] + PROCESSES.least_noise, [], []
        for k, inducing in enumerate(_inducing_rows(z, warped.edge)):
            own = Likelihood(h.like(h.table[[k]]), data)
            each.append(condition(own.x[0], z[k].numpy(), inducing, h.variances[k], noise[k, 0]))
            scales.append(own.input_scales[0])
        found = SparsePosterior(*map(np.stack, zip(*each, strict=True)))

        # Only models that were saved in older formats weigh the third view.
        by_view = np.stack([log_units == 0, log_units, 0 * log_units])
        directions = h.directions @ self._to_whitened.T / max(1, h.projection[1]) ** 0.5
        directions = np.pad(directions, ((0, 0), (0, 0), (0, features - len(self._whiten))))
        tensors = {
            "weights": np.hstack([np.stack(scales) * by_view, directions]),
            "powers": h.box_cox_power * np.where(log_units > 0, log_units, 1e-3),
            "sizes": h.variances,
            "noise": noise,
        }
        process = Process({k: torch.tensor(v) for k, v in (tensors | found._asdict()).items()})
        return Fitted(process, warped, found)
