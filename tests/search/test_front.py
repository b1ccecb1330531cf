import numpy as np
import pytest

from inbounds.search.front import Rays, unbeaten


def test_the_front_keeps_what_nothing_beats_and_one_of_a_tie():
    costs = np.array([[3, 1], [1, 3], [2, 3], [2, 2], [2, 2], [4, 4]])
    assert unbeaten(costs).tolist() == [1, 3, 0]


def test_rays_measure_the_dominated_area():
    angles = (np.arange(2_000) + 0.5) / 2_000 * np.pi / 2
    rays = Rays(np.array([4.0, 4.0]), np.column_stack([np.cos(angles), np.sin(angles)]))
    steps = np.array([[1.0, 3.0], [2.0, 2.0], [3.0, 1.0]])
    assert rays.volume(steps) * np.pi / 4 == pytest.approx(3 + 2 + 1, rel=1e-3)


def test_with_one_aim_the_target_is_the_best_cost():
    costs = np.array([[5.0], [2.0], [9.0]])
    assert Rays.around(costs, 0).targets(costs) == pytest.approx(2.0)
