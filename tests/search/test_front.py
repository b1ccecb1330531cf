import numpy as np
import pytest

from inbounds.search.front import unbeaten, volumes
from inbounds.search.goals.standing import Standing


def test_the_front_keeps_what_nothing_beats_and_one_of_a_tie():
    costs = np.array([[3, 1], [1, 3], [2, 3], [2, 2], [2, 2], [4, 4]], dtype=float)
    assert unbeaten(costs).tolist() == [1, 3, 0]
    assert unbeaten(np.vstack([costs, [-np.inf, np.inf]])).tolist() == [6, 1, 3, 0]


def test_the_volume_is_the_dominated_area():
    # The corner lies one extent behind the front, at (5, 5).
    steps = np.array([[1.0, 3.0], [4.0, 4.0], [3.0, 1.0], [2.0, 2.0]])
    assert volumes(steps) == pytest.approx(np.array([8, 8, 12, 13]) / 13)


@pytest.mark.parametrize(
    ("costs", "idle"),
    [([np.nan, np.nan], 0), ([9, 5, np.nan, 7], 2), ([9, 5, 4.999, 4.998], 2), ([9, 5, 5, 4], 0)],
)
def test_trifles_are_no_gain(costs, idle):
    standing = Standing(np.zeros((len(costs), 1)), np.array(costs, dtype=float)[:, None])
    assert standing.calls_since_gain == idle
