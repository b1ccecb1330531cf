"""Which outputs of a cheap model can be trusted, and its results for those.

An output is trusted while the Bayes factor of its `Discrepancy` shows that cheap results predict real ones
better than the columns alone do. That follows from the two ledgers, so it is the same after a restart.
"""

from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import torch

from inbounds.domain.curves import Curve
from inbounds.running.cheap import CheapModel
from inbounds.surrogates.cheap.discrepancy import Discrepancy, Sample
from inbounds.surrogates.cheap.fusion import MOST_PAIRS, paired
from inbounds.surrogates.outputs.surrogate import views
from inbounds.surrogates.surrogate import LearningTask
from inbounds.trials.entries import Results, among, objects
from inbounds.trials.trials import Trials


@dataclass(slots=True)
class GuideSettings:
    initial_design_size: int = (
        1  # real calls, once the cheap model has an initial design of its own
    )
    min_pairs_to_test: int = 3  # pairs of calls, from which an output is tested
    least_log_bayes_factor: float = -0.5  # an unrelated model has about −2
    pairs_before_threshold_rises: int = (
        6  # beyond so many, a model of the real calls alone is a rival
    )
    gain_per_pair: float = 0.15  # so each further pair must add this to the log Bayes factor
    exact: float = 1e-3  # of an output's spread: an error below this needs no test
    most_rows: int = 200  # cheap results that a model of the whole domain is fitted to
    curve_points: int = 12  # at which a curve is compared


GUIDE = GuideSettings()


class Agreement(NamedTuple):
    """Of one output, over `pairs` of calls. The real value is the cheap one times or plus `correction`."""

    is_trusted: bool
    is_exact: bool
    pairs: int
    correlation: float
    is_ratio: bool
    correction: float
    scatter: float  # the standard deviation of that ratio or offset


def _on_real_axis(curve: Curve | None, real: Curve) -> Curve | None:
    """With the real axis's name. Where both axes only count points, it is resampled to the real count."""
    if not curve or np.isnan(curve.checksum):
        return None
    are_counts = all(np.array_equal(c.axis, np.arange(len(c.axis))) for c in (curve, real))
    if are_counts and not real.along and len(curve.axis) != len(real.axis):
        if "curve" not in (memo := curve.memo.setdefault(len(real.axis), {})):
            places = np.linspace(0, curve.axis[-1], len(real.axis))
            memo["curve"] = Curve(real.axis, np.interp(places, curve.axis, curve.values))
        return memo["curve"]
    return curve if curve.along == real.along else replace(curve, along=real.along)


def _at_places(results: Results, name: str, places: np.ndarray) -> np.ndarray:
    """(places, n): each call's curve there."""
    curves = results.curves.get(name, [None] * len(results.outputs))
    found = [
        np.interp(places, each.axis, each.values, np.nan, np.nan) if each else np.nan * places
        for each in curves
    ]
    return np.array(found).reshape(-1, len(places)).T


def _agreement(real: np.ndarray, cheap: np.ndarray, fit: Discrepancy, own: slice) -> Agreement:
    """From the (features, p) values of one output, which are the quantities `own` of the `fit`."""
    is_known, pairs = ~np.isnan(real + cheap), int(fit.pairs[own].max())
    if not pairs:
        return Agreement(False, False, 0, np.nan, False, np.nan, np.nan)
    has_pairs = fit.pairs[own] > 0
    spread = np.nanstd(np.where(is_known, real, np.nan)[has_pairs], axis=1).max()
    is_constant = not np.nanstd(np.where(is_known, cheap, np.nan)[has_pairs], axis=1).any()
    real, cheap, is_ratio = real[is_known], cheap[is_known], fit.is_ratio[own][has_pairs].all()
    errors = real / cheap if is_ratio else real - cheap
    is_exact = abs(real - cheap).max() <= GUIDE.exact * spread
    needed = GUIDE.least_log_bayes_factor + GUIDE.gain_per_pair * max(
        0, pairs - GUIDE.pairs_before_threshold_rises
    )
    has_evidence = fit.log_bayes_factor[own][has_pairs].mean() > needed
    can_correlate = pairs >= GUIDE.min_pairs_to_test and real.std() and cheap.std()
    return Agreement(
        bool(
            pairs < GUIDE.min_pairs_to_test
            or is_exact
            or (has_evidence and bool(spread) and not is_constant)
        ),
        bool(is_exact),
        pairs,
        float(np.corrcoef(real, cheap)[0, 1]) if can_correlate else np.nan,
        bool(is_ratio),
        float(np.median(errors)),
        float(errors.std()),
    )


class Guide:
    """With no cheap model, it has no rows, and changes nothing."""

    def __init__(self, cheap: CheapModel, task: LearningTask, trials: Trials) -> None:
        self.cheap, self._task, self._trials = cheap, task, trials
        self._judged: tuple[object, dict[str, Agreement]] = None, {}
        self._real_curves: dict[str, Curve] = {}
        self.results_lacking = 0  # cheap ones, to take the place of the initial design

    def inputs(self, rows: np.ndarray) -> np.ndarray:
        """The columns in logarithms where they are positive, and the categories."""
        features = self._task.encoding.features(torch.tensor(rows))
        return views(features, torch.eye(self._task.schema.numeric).double())[1].numpy()

    def _as_real(self, rows: np.ndarray, names: list[str]) -> Results:
        """The outputs `names`. One that failed, or is a curve in only one model, is not measured."""
        found = self.cheap.results(rows).select(names)
        curves = {}
        for j, name in enumerate(names):
            if name in self._real_curves:
                own = found.curves.get(name, [None] * len(rows))
                curves[name] = objects(_on_real_axis(each, self._real_curves[name]) for each in own)
                found.outputs[[not each for each in curves[name]], j] = np.nan
            elif name in found.curves:
                found.outputs[:, j] = np.nan
        return Results(names, found.outputs, ~np.isnan(found.outputs), curves)

    def _features(self, name: str, results: Results) -> np.ndarray:
        """(features, n): the numbers by which an output is compared."""
        if name in self._real_curves:
            axis = self._real_curves[name].axis
            some = np.linspace(0, len(axis) - 1, GUIDE.curve_points).round().astype(int)
            found = _at_places(results, name, axis[some])
        else:
            found = results.select([name]).outputs.T
        return np.where(np.isfinite(found), found, np.nan)

    def _compared(self) -> dict[str, Agreement]:
        rows, results = self._task.known(self._trials)
        rows, is_compared = (
            self._trials.domain.variation.unrepeated(rows),
            ~np.isnan(results.outputs).all(1),
        )
        if self.cheap.calls:  # only a table of old results is emulated at the real calls
            is_compared &= among(rows, self.cheap.rows)
        newest = np.flatnonzero(is_compared)[::-1][:MOST_PAIRS]
        rows, results = rows[newest], results.at(newest)
        names = [
            name for name in results.names if name not in self._trials.specification.reductions
        ]
        if not names or not len(rows):
            return {}
        for name, curves in results.curves.items():
            for curve in (each for each in curves if each and not each.axis_fault):
                self._real_curves[name] = curve
        cheap_rows = self.subsample(self.cheap.rows, rows)
        cheap_results = self._as_real(cheap_rows, names)
        real_parts = [self._features(name, results) for name in names]
        cheap_parts = [self._features(name, cheap_results) for name in names]
        real = Sample(self.inputs(rows), np.vstack(real_parts))
        cheap = Sample(self.inputs(cheap_rows), np.vstack(cheap_parts))
        fit = Discrepancy(real, at_real := paired(real, cheap), cheap)
        ends = np.cumsum([0, *map(len, real_parts)])
        return {
            name: _agreement(real.y[own], at_real[own], fit, own)
            for name, own in zip(names, map(slice, ends, ends[1:]), strict=True)
        }

    def why_unpaired(self, name: str) -> str:
        """Why a real output has no pair, in words."""
        found = self.cheap.results(self.cheap.rows[-1:])
        if name in found.names:
            kinds = ["a number", "a curve"]
            is_curve = name in found.curves
            if is_curve != (name in self._real_curves):
                return f"it gives {kinds[is_curve]}, where the real one gives {kinds[not is_curve]}"
        elif close := get_close_matches(name, {*found.names} - {*self._trials.names}, 1):
            return f"it gives none by that name, but has {close[0]!r}"
        return "it gives none"

    def agreements(self) -> dict[str, Agreement]:
        """For each real output. There are none until both models have been run."""
        state = self._trials.revision, len(self.cheap.rows)
        if state != self._judged[0]:
            self._judged = state, self._compared() if len(self.cheap.rows) else {}
        return self._judged[1]

    @property
    def _trusted(self) -> list[str]:
        return [name for name, each in self.agreements().items() if each.is_trusted]

    @property
    def is_helping(self) -> bool:
        """Whether an output that the question needs is trusted.

        One that is the same in both models, as a mass is, does not make up for another that is wrong.
        """
        # A table of measurements does not say which outputs it needs until the first call.
        sources = self._trials.specification.sources or self.agreements()
        given = [each for name, each in self.agreements().items() if name in sources and each.pairs]
        return bool(given) and (
            all(each.is_trusted for each in given)
            or any(each.is_trusted and not each.is_exact for each in given)
        )

    @property
    def covers(self) -> bool:
        """Whether every output that the question needs is trusted."""
        return {*self._trials.specification.sources} <= {*self._trusted}

    def first_calls(self, usual: int) -> int:
        """The size of an initial design: one call, if the cheap model gives every needed output."""
        self.results_lacking = int(max(0, 2 * usual - len(self.cheap.rows) - self.cheap.remaining))
        if self.results_lacking or (self.cheap.calls and not len(self.cheap.rows)):
            return usual
        is_untested = not self.agreements()
        return min(usual, GUIDE.initial_design_size) if self.covers or is_untested else usual

    @property
    def rows(self) -> np.ndarray:
        """The cheap calls that are worth learning from, oldest first."""
        return self.cheap.rows[: None if self.is_helping else 0]

    @staticmethod
    def subsample(rows: np.ndarray, real: np.ndarray) -> np.ndarray:
        """Of many `rows`: the oldest, which are spread; the newest; some between; and the `real` calls'."""
        count, third = len(rows), GUIDE.most_rows // 3
        is_taken = among(rows, real)
        is_taken[:third] = is_taken[-third:] = is_taken[:: 1 + count // third] = True
        return rows if count <= GUIDE.most_rows else rows[is_taken]

    def results(self, rows: np.ndarray) -> Results:
        """The trusted outputs, not yet corrected, with the reductions of their curves."""
        return self._trials.specification.reduced(rows, self._as_real(rows, self._trusted))
