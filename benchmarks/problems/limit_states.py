"""Published limit states: a build fails where g < 0.

The "RP" problems and their failure rates are from TNO's black-box reliability challenge (Rózsás and Slobbe,
2019), as `otbenchmark` lists them. The oscillator is De Stefano and Der Kiureghian's (1990), with the
failure rate of Bourinet, Deheeger and Lemaire (2011). The four branches are Waarts's (2000).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

ROOT_2, NORMAL = 2**0.5, stats.norm()
SET_ASIDE = "RP14", "RP35", "RP38", "RP91"


class LimitState(NamedTuple):
    """`g` takes an array for each of the independent `inputs`."""

    g: Callable[..., np.ndarray]
    inputs: list[Any]
    failure_rate: float


def _lognormal(mean: float, std: float) -> Any:
    spread = 1 + (std / mean) ** 2
    return stats.lognorm(np.log(spread) ** 0.5, scale=mean / spread**0.5)


def _gumbel(mean: float, std: float) -> Any:
    scale = std * 6**0.5 / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _oscillator(*x: np.ndarray) -> np.ndarray:
    """The strength of a secondary spring, less three deviations of its force under white noise."""
    mass, light_mass, stiffness, light_stiffness, damping, light_damping, strength, noise = x
    primary, secondary = (stiffness / mass) ** 0.5, (light_stiffness / light_mass) ** 0.5
    frequency, mean_damping = (primary + secondary) / 2, (damping + light_damping) / 2
    tuning = (primary - secondary) / frequency
    coupling = damping * light_damping * (4 * mean_damping**2 + tuning**2)
    coupling = coupling + light_mass / mass * mean_damping**2
    power = (damping * primary**3 + light_damping * secondary**3) * primary
    variance = np.pi * noise * power / (16 * secondary**3 * coupling * frequency**4)
    return strength - 3 * light_stiffness * variance**0.5


def _four_branches(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / ROOT_2, 7 / ROOT_2 - abs(a - b))


def _rp38(*x: np.ndarray) -> np.ndarray:
    a, b, c, d, e, f, g = x
    share = (d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)) / (d * e * (d + f + 2 * f * g))
    return 15.59e4 - a * b**3 / (2 * c**3) * share


def _rp91(*x: np.ndarray) -> np.ndarray:
    a, b, c, d, e = x
    first = 0.847 + 0.96 * b + 0.986 * c - 0.216 * d + 0.077 * b**2 + 0.11 * c**2
    first = first + 7 / 378 * d**2 - c * b - 0.106 * b * d - 0.11 * c * d
    stress = np.maximum((c**2 + d**2 - c * d + 3 * e**2) ** 0.5, abs(d))
    return np.minimum(first, 84_000 * a / stress - 1)


_OSCILLATOR = (
    (1.5, 0.1),
    (0.01, 0.1),
    (1, 0.2),
    (0.01, 0.2),
    (0.05, 0.4),
    (0.02, 0.5),
    (15, 0.1),
    (100, 0.1),
)
_RP91 = (0.07433, 0.005), (0.1, 0.01), (13, 60), (4751, 48), (-684, 11)
LIMIT_STATES = {
    "RP22": LimitState(
        lambda a, b: 2.5 - (a + b) / ROOT_2 + 0.1 * (a - b) ** 2, [NORMAL] * 2, 4.207e-3
    ),
    "RP25": LimitState(
        lambda a, b: np.maximum(a**2 - 8 * b + 16, b - 16 * a + 32), [NORMAL] * 2, 4.149e-5
    ),
    "RP35": LimitState(
        lambda a, b: np.minimum(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b),
        [NORMAL] * 2,
        3.479e-3,
    ),
    "branches": LimitState(_four_branches, [NORMAL] * 2, 2.223e-3),
    "RP14": LimitState(
        lambda a, b, c, d, e: a - 32 / (np.pi * b**3) * np.hypot(c * d / 4, e),
        [
            stats.uniform(70, 10),
            stats.norm(39, 0.1),
            _gumbel(1500, 350),
            stats.norm(400, 0.1),
            stats.norm(250_000, 35_000),
        ],
        7.729e-4,
    ),
    "RP91": LimitState(_rp91, [stats.norm(*each) for each in _RP91], 6.97e-4),
    "RP8": LimitState(
        lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
        [*[_lognormal(120, 12)] * 4, _lognormal(50, 10), _lognormal(40, 8)],
        7.898e-4,
    ),
    "RP38": LimitState(
        _rp38, [stats.norm(m, m / 10) for m in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)], 8.1e-3
    ),
    "oscillator": LimitState(
        _oscillator, [_lognormal(mean, mean * share) for mean, share in _OSCILLATOR], 4.79e-3
    ),
    "RP54": LimitState(lambda *x: sum(x) - 8.951, [stats.expon()] * 20, 9.98e-4),
}
