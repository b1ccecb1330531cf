"""What `calibrate` wants: the design whose outputs best match the measurements, and a Jacobian there.

A *run* is one local fit. The first sets out from the best of the study's calls, or from the middle of the
ranges. It probes until it has a Jacobian, steps until the model expects no gain, and then probes finely to
confirm that. If it ends or stalls with a poor fit, another sets out from the best of a few Sobol points.

Every decision follows from the trials and the calls that are left, so it can stop after any call and go on.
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
from inbounds.domain.rules.reductions import Trouble, Undefined
from inbounds.errors import InboundsError
from inbounds.search.goals.goal import Goal
from inbounds.search.misfit import Misfit
from inbounds.search.models.cheap_residuals import CheapResiduals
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
RESOLUTION = 2e-5  # of a range: no step is shorter, or nearer to a rule on columns


@dataclass(frozen=True)
class Evaluated:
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
        rows = self._prior.from_noise(noise, None)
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
            hint = "" if troubles[0].trouble == Trouble.MISUSE else " Are the units the same?"
            raise InboundsError(
                f"Cannot compare the outputs with the measurements: {troubles[0]}.{hint}"
            )
        return found

    def fits(self) -> Evaluated | None:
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
        return Evaluated(
            designs, self.parameters.of(designs), residuals, costs, passes & is_usable, ranks
        )

    def model(self, fits: Evaluated, centre: int) -> ResidualModel:
        """Of the residuals over their standard deviations, as those are known or estimated at the centre."""
        distances = np.linalg.norm(fits.u - fits.u[centre], axis=1)
        count = min(
            fits.is_usable.sum(), CALIBRATION.designs_per_parameter * (len(self.parameters) + 1)
        )
        near = np.lexsort([np.arange(len(distances)) != centre, distances, ~fits.is_usable])[:count]
        stds = self.misfit.stds(fits.residuals[centre], len(self.parameters))
        u, residuals = fits.u[near], fits.residuals[near]
        if len(designs := (cheap := self._cheap(fits, centre)).designs):
            more = cheap.corrected(
                self.parameters.of(designs), u, residuals, 2 * (len(self.parameters) + 1)
            )
            u, residuals = np.vstack([u, more[0]]), np.vstack([residuals, more[1]])
        return ResidualModel(u, residuals / stds)

    def _cheap(self, fits: Evaluated, centre: int) -> CheapResiduals:
        """None are used once real calls give a Jacobian at the centre, so intervals rest on those alone."""
        cheap = CheapResiduals(self.learning.guide, self.misfit, self._variation)
        offsets = self._near_offsets(fits, centre)
        if not len(self.parameters.unspanned(offsets, CALIBRATION.last_step)):
            cheap.designs = cheap.designs[:0]
        return cheap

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
                found.append(np.nan_to_num(margins(rule, calls), nan=1.0) - RESOLUTION * scale)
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

    def _near_offsets(self, fits: Evaluated, centre: int) -> np.ndarray:
        offsets = fits.u[fits.is_usable] - fits.u[centre]
        return offsets[
            (abs(offsets) <= NEAR * self.parameters.lengths(CALIBRATION.last_step)).all(1)
        ]

    def _has_stalled(self, fits: Evaluated, run: np.ndarray, centre: int) -> bool:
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

    def plan(self, fits: Evaluated, run: np.ndarray) -> Plan:
        """For the designs at the indices `run`."""
        centre, parameters = int(run[fits.ranks[run].argmin()]), self.parameters
        design, none = fits.designs[centre], fits.designs[:0]
        if not fits.is_usable[centre]:
            return Plan(none)
        known = fits.u[run[fits.is_usable[run]]], parameters.of(self._cheap(fits, centre).designs)
        offsets = np.vstack(known) - fits.u[centre]
        if len(probes := self._probes(design, offsets, CALIBRATION.first_step, fits.designs)):
            return Plan(probes)

        end, has_gain = self._step(fits, run, centre)
        # A step onto a design that has failed, or one that is not allowed, is shortened.
        shares = np.array([1, 0.5, 0.25, 0.1])[:, None]
        rows = parameters.designs(design, fits.u[centre] + shares * (end - fits.u[centre]))
        rows = self.job.oracle.rounding.designs(rows)
        rows = rows[~among(rows, fits.designs) & parameters.domain.allows(rows)][:1]
        length = abs(end - fits.u[centre]) / parameters.lengths(CALIBRATION.last_step)
        # Short steps that gain nothing are lost in the solver's own rounding.
        is_futile = length.max() <= 1 and (not len(rows) or self._has_stalled(fits, run, centre))
        if (has_gain and not is_futile) or not fits.passes[centre]:
            return Plan(rows)
        if centre != fits.best:  # a worse optimum needs no confirming
            return Plan(none)
        offsets = self._near_offsets(fits, centre)
        probes = self._probes(design, offsets, CALIBRATION.last_step, fits.designs)
        return Plan(probes, not len(parameters.unspanned(offsets, CALIBRATION.last_step)))

    def _step(self, fits: Evaluated, run: np.ndarray, centre: int) -> tuple[np.ndarray, bool]:
        """The u that the model steps to, and whether it expects a gain that is worth a call."""
        model, count, design = self.model(fits, centre), len(self.parameters), fits.designs[centre]
        since_best = max(0, min((run > centre).sum(), len(run) - count - 1))
        radius = CALIBRATION.widest * 0.5 ** (since_best / CALIBRATION.halving_calls)
        radius = max(radius, 2 * CALIBRATION.last_step)
        row, expected = step(model, design, radius, self.parameters, self._slacks(design))
        now, end = np.square(model.predict(fits.u[centre])[0][:-1]).sum(), self.parameters.of(row)
        reduced_chi_squared = max(1, now / max(1, fits.residuals.shape[1] - count))
        is_visible = abs(end - fits.u[centre]).max() > RESOLUTION
        return end, bool(
            is_visible and now - expected > CALIBRATION.least_gain * reduced_chi_squared
        )

    def is_held_back(self, fits: Evaluated) -> bool:
        """Whether the best design would gain a unit of chi-squared, were it not for the rules."""
        model, design = self.model(fits, fits.best), fits.designs[fits.best]
        free, bound = (
            step(model, design, CALIBRATION.first_step, self.parameters, slacks)[1]
            for slacks in (lambda rows: rows[:, :0], self._slacks(design))
        )
        return bound - free > 1

    def is_exact(self, fits: Evaluated) -> bool:
        """Whether the best design's residuals are as small as the rounding of a design would cause."""
        residuals, jacobian = (
            each[:-1] for each in self.model(fits, fits.best).predict(fits.u[fits.best])
        )
        return bool(np.linalg.norm(residuals) <= RESOLUTION * np.linalg.norm(jacobian))

    def _may_have_missed(self, fits: Evaluated) -> bool:
        """Whether a better optimum may lie elsewhere: the residuals are no chance, or cannot show that."""
        misfit, count, residuals = self.misfit, len(self.parameters), fits.residuals[fits.best]
        on_curves = sum(len(each.values) for each in misfit.series if each.is_curve)
        can_tell = not misfit.pools or on_curves >= 3 * count + 6
        is_poor = misfit.autocorrelations(residuals) or misfit.excess(residuals, count)
        return not fits.passes.any() or (bool(is_poor or not can_tell) and not self.is_exact(fits))

    def _runs(self, fits: Evaluated) -> list[np.ndarray]:
        """The indices of each. A new one begins with every d + 1 of this question's restart points."""
        own = self._variation.designs(self.job.trials.own())
        is_restart = among(fits.designs, self._restart_points) & among(fits.designs, own)
        starts = np.flatnonzero(is_restart)[:: len(self.parameters) + 1]
        return np.split(np.arange(len(fits.designs)), starts[starts > 0])

    def _found_best_again(self, fits: Evaluated, run: np.ndarray) -> bool:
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
        run, designs_left = runs[-1], self.calls / len(self._variation.cases)
        if (
            len(runs) > 1
            and len(run) < size
            and among(fits.designs[run], self._restart_points).all()
        ):
            return self._unused_restart_points(size - len(run))
        centre = int(run[fits.ranks[run].argmin()])
        may_restart = designs_left >= 3 * size and self._may_have_missed(fits)
        may_restart &= (
            sum(self._found_best_again(fits, each) for each in runs) < CALIBRATION.confirmations
        )
        has_stalled = fits.is_usable[centre] and self._has_stalled(fits, run, centre)
        is_over = self._found_best_again(fits, run) or (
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
