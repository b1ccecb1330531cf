"""What `calibrate` wants: the design whose outputs best match the measurements, and a Jacobian there.

A *run* is one local fit. The first sets out from the best of the study's calls, or from the middle of the
ranges. It probes until it has a Jacobian, steps until the model expects no gain, and then probes finely to
confirm that. If the fit is poor, or the run stalls, another sets out from the best of a few Sobol points.

Every decision follows from the trials alone, so a calibration can stop after any call and go on.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job
from inbounds.asking.measurements import Measurements
from inbounds.domain.domain import SpaceDomain
from inbounds.domain.rules.margins import margins
from inbounds.domain.rules.reductions import Undefined
from inbounds.errors import InboundsError
from inbounds.search.goals.goal import Goal
from inbounds.search.misfit import Misfit
from inbounds.search.models.learning import Learning
from inbounds.search.models.residual_model import ResidualModel
from inbounds.search.obstacles import shortfall
from inbounds.search.proposals import Proposals, Request
from inbounds.search.robust.assessor import assessor_for
from inbounds.search.settings import CALIBRATION
from inbounds.search.strategies.gauss_newton import Parameters, Slacks, step
from inbounds.search.strategies.prior import Prior, sobol_normal
from inbounds.training.run import seed_for
from inbounds.trials.curves import CALLS_TO_BLAME_A_RULE
from inbounds.trials.entries import CALLED, UNKNOWN, VALID, among, row_keys

RESTART_POINTS = 512
NEAR = 3  # lengths of a last probe, within which a design counts towards the last Jacobian
ON_COLUMNS = 1e-5  # of a step's slack to a rule on columns, so that rounding keeps it


@dataclass(frozen=True)
class Fits:
    """The allowed designs that have been run in every case, oldest first.

    `residuals` (n, m) are NaN, and `costs` infinite, for one whose solver failed. `ranks` put those that
    keep the rules first, by their cost; and the others by how near they come.
    """

    designs: np.ndarray
    u: np.ndarray
    residuals: np.ndarray
    costs: np.ndarray
    passes: np.ndarray
    ranks: np.ndarray

    @property
    def best(self) -> int:
        return int(self.ranks.argmin())

    @property
    def is_usable(self) -> np.ndarray:
        return np.isfinite(self.costs)


class Plan(NamedTuple):
    """The `designs` that a run wants next. With none, it is over: it `has_converged`, or has stalled."""

    designs: np.ndarray
    has_converged: bool = False


class Calibration(Goal):
    proposes_calls = True

    def __init__(self, measurements: Measurements, prior: Prior, job: Job) -> None:
        super().__init__(assessor_for(Learning.eager(job, prior.encoding), job))
        assert isinstance(job.problem.domain, SpaceDomain)
        self.parameters, self._prior = Parameters(job.problem.domain), prior
        self.measurements, self._variation = measurements, job.problem.variation
        self._residuals: dict[bytes, np.ndarray] = {}

    @cached_property
    def misfit(self) -> Misfit:
        """It is first used once a call has shown which outputs are curves."""
        trials = self.job.trials
        return Misfit(self.measurements.series(trials.domain, trials.names, trials.axes))

    @cached_property
    def _restart_points(self) -> np.ndarray:
        noise = sobol_normal(
            RESTART_POINTS, len(self._prior.free), seed_for(self.job.seed, "restart")
        )
        rows = self._prior.from_noise(noise)
        return self.job.oracle.rounding.designs(rows[self._prior.admitted(rows)])

    def _residuals_of(self, designs: np.ndarray) -> np.ndarray:
        """(n, m). It raises if the outputs of no design can be compared with the measurements."""
        found, troubles = np.full((len(designs), len(self.misfit.measured)), np.nan), []
        for i, key in enumerate(row_keys(designs)):
            if key not in self._residuals:
                results = self.job.trials.stored(self._variation.in_every_case(designs[[i]]))
                try:
                    if (
                        not results.failed.any()
                        and results.select(
                            [each.name for each in self.misfit.series]
                        ).measured.all()
                    ):
                        self._residuals[key] = self.misfit.residuals(results)
                except Undefined as undefined:
                    troubles.append(undefined)
            found[i] = self._residuals.get(key, np.nan)
        if (
            troubles
            and not self._residuals
            and len(troubles) >= min(3, CALLS_TO_BLAME_A_RULE[troubles[0].trouble])
        ):
            raise InboundsError(
                f"Cannot compare the outputs with the measurements: {troubles[0]}. Are the units the same?"
            )
        return found

    def fits(self) -> Fits | None:
        """None until one design has residuals."""
        trials, count = self.job.trials, len(self._variation.cases)
        calls = trials.rows(*CALLED)
        designs = self._variation.designs(calls[~trials.is_build(calls)])
        designs = designs[sorted(set({key: i for i, key in enumerate(row_keys(designs))}.values()))]
        designs = designs[trials.domain.allows(designs)]
        states = trials.states(self._variation.in_every_case(designs)).reshape(-1, count)
        designs, states = (each[(states != UNKNOWN).all(1)] for each in (designs, states))
        if not len(designs) or trials.stored(self._variation.in_every_case(designs)).failed.all():
            return None
        residuals = self._residuals_of(designs)
        is_usable, passes = np.isfinite(residuals).all(1), (states == VALID).all(1)
        if not is_usable.any():
            return None
        costs = np.where(
            is_usable, self.misfit.costs(np.nan_to_num(residuals, posinf=0, neginf=0)), np.inf
        )
        misses = np.zeros(len(designs))
        if not passes[is_usable].all():
            misses = (
                shortfall(trials, self._variation.in_every_case(designs)).reshape(-1, count).sum(1)
            )
        ranks = np.lexsort([costs, misses, ~passes, ~is_usable]).argsort()
        return Fits(
            designs, self.parameters.of(designs), residuals, costs, passes & is_usable, ranks
        )

    def model(self, fits: Fits, centre: int) -> ResidualModel:
        """Of the residuals over their standard deviations, as those are known or estimated at the centre."""
        distances = np.linalg.norm(fits.u - fits.u[centre], axis=1)
        count = min(
            fits.is_usable.sum(), CALIBRATION.designs_per_parameter * (len(self.parameters) + 1)
        )
        near = np.lexsort([np.arange(len(distances)) != centre, distances, ~fits.is_usable])[:count]
        stds = self.misfit.stds(fits.residuals[centre], len(self.parameters))
        return ResidualModel(fits.u[near], fits.residuals[near] / stds)

    def _slacks(self, centre: np.ndarray) -> Slacks:
        """To the rules on columns and, less a standard deviation, to those on outputs; in every case."""
        model = (
            self.assessor.local.around(centre[None]) if self.trials.specification.rules else None
        )

        def slacks(designs: np.ndarray) -> np.ndarray:
            calls = self._variation.in_every_case(designs)
            found = [calls[:, :0]]
            for rule in self.job.problem.rules:
                scale = abs(np.nan_to_num(margins(rule, self._restart_points))).mean(0)
                found.append(np.nan_to_num(margins(rule, calls), nan=1.0) - ON_COLUMNS * scale)
            if model:
                _, slack, std = model.expect(calls, len(designs))
                found.append((slack - std).clip(-1e6, 1e6))
            return np.hstack(found).reshape(len(designs), -1)

        return slacks

    def _probes(
        self, centre: np.ndarray, offsets: np.ndarray, length: float, tried: np.ndarray
    ) -> np.ndarray:
        """Those that the `offsets` of known designs leave wanting."""
        found = [centre[None][:0]]
        for along in self.parameters.unspanned(offsets, length):
            rows = self.job.oracle.rounding.designs(self.parameters.probes(centre, along, length))
            found.append(rows[~among(rows, tried)][:1])
        return np.concatenate(found)

    def near_offsets(self, fits: Fits, centre: int) -> np.ndarray:
        offsets = fits.u[fits.is_usable] - fits.u[centre]
        return offsets[
            (abs(offsets) <= NEAR * self.parameters.lengths(CALIBRATION.last_step)).all(1)
        ]

    def _has_stalled(self, fits: Fits, run: np.ndarray, centre: int) -> bool:
        """Whether its last calls have together gained little."""
        earlier = run[: -2 * (len(self.parameters) + 1)]
        if len(earlier) <= len(self.parameters):
            return False
        then = earlier[fits.ranks[earlier].argmin()]
        before, now = np.square(
            fits.residuals[[then, centre]] / self.misfit.stds(fits.residuals[centre])
        ).sum(1)
        return bool(
            fits.passes[then] == fits.passes[centre]
            and abs(before - now) <= CALIBRATION.stalled_gain * now
        )

    def plan(self, fits: Fits, run: np.ndarray) -> Plan:
        """For the designs at the indices `run`."""
        centre, parameters = int(run[fits.ranks[run].argmin()]), self.parameters
        design, none = fits.designs[centre], fits.designs[:0]
        if not fits.is_usable[centre]:
            return Plan(none)
        offsets = fits.u[run[fits.is_usable[run]]] - fits.u[centre]
        if len(probes := self._probes(design, offsets, CALIBRATION.first_step, fits.designs)):
            return Plan(probes)

        model, slacks = self.model(fits, centre), self._slacks(design)
        now = np.square(model.predict(fits.u[centre])[0][:-1]).sum()
        least_gain = CALIBRATION.least_gain * max(
            1, now / max(1, fits.residuals.shape[1] - len(parameters))
        )
        idle = min((run > centre).sum(), len(run) - len(parameters) - 1)
        radius = CALIBRATION.widest * 0.5 ** (max(0, idle) / CALIBRATION.halving_calls)
        row, expected = step(model, design, max(radius, CALIBRATION.last_step), parameters, slacks)
        row = self.job.oracle.rounding.designs(row[None])
        is_new = not among(row, fits.designs)[0] and parameters.domain.allows(row)[0]
        has_gain = now - expected > least_gain and not self.misfit.is_exact(fits.residuals[centre])
        if is_new and (has_gain or not fits.passes[centre]):
            return Plan(row)
        if centre != fits.best:  # a worse optimum needs no confirming
            return Plan(none)
        offsets = self.near_offsets(fits, centre)
        probes = self._probes(design, offsets, CALIBRATION.last_step, fits.designs)
        is_confirmed = not len(parameters.unspanned(offsets, CALIBRATION.last_step))
        return Plan(probes, is_confirmed and bool(fits.passes[centre]))

    def is_poor(self, residuals: np.ndarray) -> bool:
        """Whether chance cannot explain them, so that a better optimum may lie elsewhere."""
        misfit, count = self.misfit, len(self.parameters)
        can_tell = not misfit.pools or len(residuals) >= 3 * count + 6 or misfit.is_exact(residuals)
        return bool(
            not can_tell or misfit.autocorrelations(residuals) or misfit.excess(residuals, count)
        )

    def _runs(self, fits: Fits) -> list[np.ndarray]:
        """The indices of each. A new one begins with each stretch of this question's restart points."""
        own = self._variation.designs(self.job.trials.own())
        is_restart = among(fits.designs, self._restart_points) & among(fits.designs, own)
        starts = np.flatnonzero(is_restart[1:] & ~is_restart[:-1]) + 1
        return np.split(np.arange(len(fits.designs)), starts)

    def _has_come_back(self, fits: Fits, run: np.ndarray) -> bool:
        """Whether a run that is not the best has come to the best design, or down to one as good."""
        centre = run[fits.ranks[run].argmin()]
        apart = abs(fits.u[centre] - fits.u[fits.best]).max()
        # On a plateau every design is as good as the best, and that confirms nothing.
        is_as_good = fits.costs[centre] < fits.costs[fits.best] + 1 < fits.costs[run[0]] - 1
        return bool(
            centre != fits.best
            and (apart < CALIBRATION.same_optimum or (is_as_good and fits.passes[centre]))
        )

    def _unused_restart_points(self, count: int) -> np.ndarray:
        calls = self._variation.in_every_case(self._restart_points)
        is_open = self.job.trials.states(calls).reshape(len(self._restart_points), -1) == UNKNOWN
        return self._restart_points[is_open.any(1)][:count]

    def _first_designs(self) -> np.ndarray:
        """The middle of the ranges with its probes or, if that is not allowed or has failed, Sobol points."""
        parameters, like = self.parameters, self._restart_points[0]
        middle = parameters.designs(like, (parameters.low + parameters.high)[None] / 2)
        middle = self.job.oracle.rounding.designs(middle)
        is_open = self.job.trials.states(self._variation.in_every_case(middle)) == UNKNOWN
        if not parameters.domain.allows(middle)[0] or not is_open.any():
            return self._unused_restart_points(1)
        return np.concatenate(
            [
                middle,
                self._probes(
                    middle[0], np.zeros((0, len(parameters))), CALIBRATION.first_step, middle
                ),
            ]
        )

    def _wanted(self) -> np.ndarray:
        """The next designs; none if the search is over."""
        if not (fits := self.fits()):
            return self._first_designs()
        runs, size = self._runs(fits), len(self.parameters) + 1
        run, spare = runs[-1], self.calls / len(self._variation.cases)
        if (
            len(runs) > 1
            and len(run) < size
            and among(fits.designs[run], self._restart_points).all()
        ):
            return self._unused_restart_points(size - len(run))
        centre = int(run[fits.ranks[run].argmin()])
        is_poor = self.is_poor(fits.residuals[fits.best]) or not fits.passes.any()
        may_restart = is_poor and spare >= 3 * size
        may_restart &= (
            sum(self._has_come_back(fits, each) for each in runs) < CALIBRATION.confirmations
        )
        has_stalled = fits.is_usable[centre] and self._has_stalled(fits, run, centre)
        is_over = self._has_come_back(fits, run) or (
            has_stalled and (may_restart or centre != fits.best)
        )
        if not is_over and len(designs := self.plan(fits, run).designs):
            return designs
        if may_restart:
            return self._unused_restart_points(size)
        return self.plan(fits, np.arange(len(fits.designs))).designs

    def round_size(self) -> int:
        """A laboratory gets every probe at once. Else each starts from the best design so far."""
        designs = len(self.parameters) + 1 if self.job.problem.is_ask_tell else 1
        return designs * len(self._variation.cases)

    def propose(self, request: Request) -> Proposals:
        if not len(designs := self._wanted()):
            return Proposals(designs, ending=Ending(Status.FOUND))
        calls = self.job.oracle.unasked(self._variation.in_every_case(designs))
        return Proposals(calls[~among(calls, request.pending)])

    def progress(self) -> str:
        return "Fitting the measurements"
