import numpy as np
import pytest
import torch

import inbounds.sets as sets
from inbounds import InboundsError

KNOWN = [
    (sets.Box([0, 0], [1, 2]), [4, 6], [1, 2]),
    (sets.Ball([1, 1], 2), [4, 5], [2.2, 2.6]),
    (sets.HalfSpaces([[1, 0], [1, 1]], [0, 0]), [3, 1], [0, 0]),
    (sets.Affine([[1, 1]], [2], tolerance=1e-9), [3, 3], [1, 1]),
    (sets.Union(sets.Ball([0, 0], 1), sets.Box([5, 5], [6, 6])), [4, 5.5], [5, 5.5]),
]


@pytest.mark.parametrize(("known", "point", "nearest"), KNOWN)
def test_projection_distance_and_gradient_match_known_answers(known, point, nearest):
    gap = np.subtract(point, nearest)
    x = torch.tensor([point], dtype=torch.float64, requires_grad=True)
    known.distance(x).sum().backward()
    assert known.project([point])[0] == pytest.approx(nearest, abs=1e-6)
    assert known.distance([point])[0] == pytest.approx(np.linalg.norm(gap))
    assert x.grad[0].tolist() == pytest.approx(gap / np.linalg.norm(gap))


@pytest.mark.parametrize("known", [row[0] for row in KNOWN])
def test_membership_agrees_with_distance_and_projection(known):
    x = np.random.default_rng(0).normal(1, 3, (2_000, 2))
    assert np.array_equal(known.contains(x), known.distance(x) == 0)
    assert known.contains(known.project(x)).all()
    with pytest.raises(InboundsError, match="shape"):
        known.contains(np.zeros((2, 3)))
