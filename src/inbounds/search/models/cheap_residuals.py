"""A cheap model's residuals against the measurements, corrected by the real calls, for `calibrate`."""

import numpy as np
from scipy.spatial.distance import cdist

from inbounds.domain.rules.reductions import Undefined
from inbounds.domain.variation import Variation
from inbounds.search.misfit import Misfit
from inbounds.surrogates.cheap.discrepancy import Sample
from inbounds.surrogates.cheap.fusion import Corrected
from inbounds.surrogates.cheap.guide import Guide
from inbounds.trials.entries import among, row_keys


class CheapResiduals:
    """`designs` are those that the cheap model has run in every case, oldest first.

    There are none unless it is trusted for every output that was measured.
    """

    def __init__(self, guide: Guide, misfit: Misfit, variation: Variation) -> None:
        self._guide, self._misfit, self._variation = guide, misfit, variation
        calls = guide.rows[: None if guide.covers else 0]
        designs = variation.designs(calls)
        designs = designs[sorted({key: i for i, key in enumerate(row_keys(designs))}.values())]
        is_run = among(variation.in_every_case(designs), calls)
        self.designs = designs[is_run.reshape(-1, len(variation.cases)).all(1)]

    def _simulated(self, design: np.ndarray) -> np.ndarray:
        """(m,): at the measured points, or NaN."""
        results, misfit = (
            self._guide.results(self._variation.in_every_case(design[None])),
            self._misfit,
        )
        try:
            if results.select([each.name for each in misfit.series]).measured.all():
                return misfit.measured + misfit.residuals(results)
        except Undefined:
            pass
        return np.full(len(misfit.measured), np.nan)

    def corrected(
        self, u: np.ndarray, real_u: np.ndarray, real_residuals: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The u and the residuals of some designs: `count` near the first real one, as many near the newest.

        `u` (n, d) are those of the `designs`.
        """
        nearest = cdist(np.stack([real_u[0], u[-1]]), u).argsort(1, kind="stable")[:, :count]
        taken = np.union1d(nearest, np.flatnonzero(among(u, real_u)))
        simulated = np.array([self._simulated(design) for design in self.designs[taken]])
        real = Sample(real_u, (self._misfit.measured + real_residuals).T)
        kept, y, _ = Corrected.of(real, Sample(u[taken], simulated.T))
        is_whole = np.isfinite(y).all(0)
        return u[taken][kept][is_whole], y.T[is_whole] - self._misfit.measured
