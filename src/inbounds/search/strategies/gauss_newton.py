"""The steps of `calibrate`: derivative-free Gauss–Newton in a trust region.

    u    (d,) a design's free parameters, as shares of their ranges

A step minimises ‖mean residuals(u)‖² + (κ · their standard deviation(u))², by a `ResidualModel`, within a
box round the centre and under the rules. A *probe* moves one parameter, to complete a Jacobian.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import linalg, optimize

from inbounds.domain.domain import SpaceDomain
from inbounds.search.models.local_model import Coordinates
from inbounds.search.models.residual_model import ResidualModel
from inbounds.search.settings import CALIBRATION
from inbounds.search.strategies.slsqp import minimize

LOG_RATIO = 10  # a range that spans so much is searched in logarithms
WELL_SPANNED = 0.25  # of a probe's length: the least singular value of offsets that give a Jacobian

Slacks = Callable[[np.ndarray], np.ndarray]  # of designs that lie very near the first, (n, limits)


class Parameters:
    """The free columns of a space, and the map between its designs and u."""

    def __init__(self, domain: SpaceDomain) -> None:
        self.domain, self._box, self._coordinates = (
            domain,
            domain.box(),
            Coordinates(domain, LOG_RATIO),
        )
        low, high = self._box.low.numpy(), self._box.high.numpy()
        self.is_free = self._box.movable.numpy() & (high > low)
        self.is_free[list(domain.variation.columns)] = False
        self._among_numbers = self.is_free[self._coordinates.numeric]
        self.low, self.high = (self.of(end) for end in (low, high))
        self.ends = self.of(
            np.array([[axis.low, axis.high] for axis in domain.axes.values()]).T
        )  # as declared
        counts = np.array([axis.step_count for axis in domain.axes.values()])[self.is_free]
        self._steps = np.where(self._box.is_smooth.numpy()[self.is_free], 0, 1 / counts)

    def __len__(self) -> int:
        return int(self.is_free.sum())

    def of(self, designs: np.ndarray) -> np.ndarray:
        return self._coordinates.of(designs)[..., self._among_numbers]

    def rows(self, like: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The design `like`, at each of `u` (n, d) exactly."""
        shares = np.zeros((len(u), len(self._among_numbers)))
        shares[:, self._among_numbers] = u
        rows = np.tile(like, (len(u), 1))
        rows[:, self.is_free] = self._coordinates.cells(shares)[:, self._among_numbers]
        return rows

    def designs(self, like: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The same on the columns' steps."""
        rows = self.rows(like, u.clip(self.low, self.high))
        return self._box.tidied(rows, np.tile(self.is_free, (len(rows), 1)))

    def units(self, design: np.ndarray) -> np.ndarray:
        """(d,): d(parameter)/du at this design."""
        own = self._coordinates.is_log[self._among_numbers]
        return self._coordinates.width[self._among_numbers] * np.where(own, design[self.is_free], 1)

    def lengths(self, length: float) -> np.ndarray:
        """(d,): that of a probe along each, which is at least one of its steps."""
        return np.maximum(length, self._steps)

    def unspanned(self, offsets: np.ndarray, length: float) -> np.ndarray:
        """The parameters that a Jacobian still needs a probe along, given the known `offsets` (n, d)."""
        scaled = np.vstack([offsets / self.lengths(length), np.zeros((len(self), len(self)))])
        _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
        if not len(missing := directions[sizes < WELL_SPANNED]):
            return np.zeros(0, int)
        return np.sort(linalg.qr(missing, mode="r", pivoting=True)[1][: len(missing)])

    def probes(self, centre: np.ndarray, along: int, length: float) -> np.ndarray:
        """Designs that would serve, the best first: towards the middle, away from it, and then further."""
        u = self.of(centre)
        inward = 1 if u[along] <= (self.low[along] + self.high[along]) / 2 else -1
        moves = inward * np.array([1, -1, 0.5, -0.5, 2, -2])[:, None] * self.lengths(length)
        rows = self.designs(centre, u + moves * (np.arange(len(self)) == along))
        return rows[self.domain.allows(rows)]


def _within_rules(
    residuals: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    slacks: Slacks,
    start: np.ndarray,
) -> np.ndarray:
    """The u of least sum of squares at which no slack is below 0, by SLSQP from the free optimum `start`.

    It works in coordinates z in which the Gauss–Newton Hessian is the identity, as SLSQP first assumes.
    """
    values, jacobian = residuals(start)
    unit = values @ values + 1e-4 * np.square(jacobian).sum() + 1e-300
    from_z = np.linalg.inv(
        np.linalg.cholesky(2 * jacobian.T @ jacobian / unit + np.eye(len(start)))
    )

    def cost_and_slack(z: np.ndarray) -> np.ndarray:
        points = start + z @ from_z
        return np.column_stack(
            [[np.square(residuals(u)[0]).sum() / unit for u in points], slacks(points)]
        )

    everywhere = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    return start + minimize(cost_and_slack, 0 * start, everywhere, lambda z: z[:, :0]) @ from_z


def step(
    model: ResidualModel, centre: np.ndarray, radius: float, parameters: Parameters, slacks: Slacks
) -> tuple[np.ndarray, float]:
    """The next design from the `centre`, and the sum of squares that the model expects of it."""
    start = parameters.of(centre)
    reach = parameters.lengths(radius)
    low, high = ((start + side * reach).clip(parameters.low, parameters.high) for side in (-1, 1))

    @lru_cache(1)
    def weighted(u: bytes) -> tuple[np.ndarray, np.ndarray]:
        residuals, jacobian = model.predict(np.frombuffer(u))
        residuals[-1], jacobian[-1] = (
            CALIBRATION.caution * residuals[-1],
            CALIBRATION.caution * jacobian[-1],
        )
        return residuals, jacobian

    u = optimize.least_squares(
        lambda u: weighted(u.tobytes())[0],
        start.clip(low, high),
        lambda u: weighted(u.tobytes())[1],
        bounds=(low, high),
        max_nfev=40,
        gtol=None,
    ).x
    if (slacks(parameters.rows(centre, u[None])) < 0).any():
        u = _within_rules(
            lambda u: weighted(u.tobytes()),
            lambda points: np.hstack(
                [slacks(parameters.rows(centre, points)), points - low, high - points]
            ),
            u,
        )
    design = parameters.designs(centre, u[None])[0]
    return design, float(np.square(model.predict(parameters.of(design))[0][:-1]).sum())
