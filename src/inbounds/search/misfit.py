"""How far a design's outputs are from the measurements, under independent normal errors.

    m          measured points, over all outputs and cases
    residuals  (m,) simulated less measured. A simulated curve is interpolated at the measured places

Points whose errors are unknown form *pools*, each with one unknown standard deviation. Minus twice the log
likelihood, with those at their likeliest, is

    cost = Σ over known errors of (r / σ)²  +  Σ over pools of m_p · log(the pool's mean of r²)

An output with many points is a pool of its own. One with few cannot show its error, so it is taken to
have that of the output with most points, as a share of its size.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from inbounds.asking.measurements import Measured
from inbounds.domain.rules.reductions import Trouble, Undefined, require_covered
from inbounds.trials.entries import Results

POINTS_FOR_A_POOL = 10
EXACT = 1e-12  # of an output's size: the least error that is estimated


class Misfit:
    def __init__(self, series: Sequence[Measured]) -> None:
        self.series = series
        self.measured = np.concatenate([each.values for each in series])
        self.known_stds = np.concatenate([each.stds for each in series])
        self.names = np.repeat(
            [each.name for each in series], [len(each.values) for each in series]
        )
        self.sizes = np.ones(len(self.measured))  # of each point's output: its root mean square
        outputs = [self.names == name for name in dict.fromkeys(self.names)]
        outputs.sort(key=np.count_nonzero, reverse=True)
        self.pools: list[np.ndarray] = []
        for points in outputs:
            self.sizes[points] = np.sqrt(np.square(self.measured[points]).mean()) or 1.0
            if not np.isnan(self.known_stds[points]).any():
                continue
            if points is outputs[0] or points.sum() >= POINTS_FOR_A_POOL:
                self.pools.append(points)
            elif np.isnan(shares := (self.known_stds / self.sizes)[outputs[0]]).any():
                self.pools[0] = self.pools[0] | points
            else:
                self.known_stds[points] = np.sqrt(np.square(shares).mean()) * self.sizes[points]

    def residuals(self, by_case: Results) -> np.ndarray:
        """Of one design, from its results in each case. Raises `Undefined` if a curve does not suit."""
        found = []
        for name, case, at, values, _, has_axis in self.series:
            curve = by_case.curves[name][case] if name in by_case.curves else None
            if np.isnan(at).all() == bool(curve):
                kinds = ("a curve", "a number") if curve else ("a number", "a curve")
                raise Undefined(
                    Trouble.MISUSE, "{} is simulated as {}, but measured as {}".format(name, *kinds)
                )
            if curve and not has_axis and not np.array_equal(curve.axis, at):
                raise Undefined(
                    Trouble.MISUSE,
                    f"{name} is measured as a list. Give a Series, whose index is the axis",
                )
            if curve:
                require_covered(curve.axis, at[0], at[-1], name)
                found.append(np.interp(at, curve.axis, curve.values) - values)
            else:
                found.append(by_case.outputs[case, by_case.names.index(name)] - values)
        return np.concatenate(found)

    def by_series(self, points: np.ndarray) -> list[np.ndarray]:
        """Split an array along its last axis, which has the m points."""
        return np.split(points, np.cumsum([len(each.values) for each in self.series])[:-1], -1)

    def _pool_variances(self, residuals: np.ndarray) -> list[np.ndarray]:
        """As shares of the `sizes`, for `residuals` (..., m)."""
        squares = np.square(residuals / self.sizes)
        return [squares[..., pool].mean(-1) + EXACT**2 for pool in self.pools]

    def costs(self, residuals: np.ndarray) -> np.ndarray:
        """(n,), for `residuals` (n, m)."""
        known = np.nansum(np.square(residuals / self.known_stds), axis=1)
        variances = zip(self.pools, self._pool_variances(residuals), strict=True)
        return known + sum(pool.sum() * np.log(variance) for pool, variance in variances)

    def stds(self, residuals: np.ndarray, parameters: int = 0) -> np.ndarray:
        """(m,): as known, or as these `residuals` show them once so many `parameters` have been fitted."""
        found, count = self.known_stds.copy(), len(residuals)
        for pool, variance in zip(self.pools, self._pool_variances(residuals), strict=True):
            found[pool] = self.sizes[pool] * np.sqrt(variance * count / max(1, count - parameters))
        return found

    def autocorrelations(self, residuals: np.ndarray) -> dict[str, float]:
        """Of neighbouring points, for each curve in which that is over 3/√m or 0.6, and so no chance."""
        scores, found = residuals / self.stds(residuals), {}
        parts = self.by_series(scores)
        for name in dict.fromkeys(each.name for each in self.series if each.is_curve):
            own = [part for part, each in zip(parts, self.series, strict=True) if each.name == name]
            points = np.concatenate(own)
            lagged = sum(part[1:] @ part[:-1] for part in own) / (points @ points + 1e-300)
            if lagged > min(0.6, 3 / len(points) ** 0.5):
                found[name] = float(lagged)
        return found

    def excess(self, residuals: np.ndarray, parameters: int) -> float | None:
        """The root of the reduced chi-squared of the known errors, if chance cannot explain it."""
        is_known = ~np.isnan(self.known_stds)
        freedom = max(1.0, is_known.sum() * (1 - parameters / len(residuals)))
        chi_squared = np.square(residuals / self.known_stds)[is_known].sum()
        return (
            float((chi_squared / freedom) ** 0.5) if chi_squared > chdtri(freedom, 1e-3) else None
        )
