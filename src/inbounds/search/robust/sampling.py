"""The builds over which a reliability is summed: rows of standard normal scores, with weights."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp, ndtr, ndtri

from inbounds.domain.scatter import Discrete, Scatter
from inbounds.search.robust.tail import REMOTE, Directions
from inbounds.search.settings import RELIABILITY

MOST_CENTRES = 64


class WeightedScores(NamedTuple):
    """`scores` (builds, variables) and `weights` that sum to 1. If `is_exact`, no build is left out."""

    scores: np.ndarray
    weights: np.ndarray
    is_exact: bool = False


def sobol_normal(count: int, size: int, seed: int) -> np.ndarray:
    """(count, size) standard normal numbers, spread evenly by a scrambled Sobol sequence."""
    shares = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed).draw(count)
    return ndtri(shares.double().clamp(1e-9, 1 - 1e-9).numpy())


def every_combination(scatter: Sequence[Scatter]) -> WeightedScores | None:
    """All the builds that there are, if every variable is discrete and they are few enough."""
    variables = [each for each in scatter if isinstance(each, Discrete)]
    if (
        len(variables) < len(scatter)
        or math.prod(len(each.values) for each in variables) > RELIABILITY.builds
    ):
        return None
    scores = np.array(list(itertools.product(*(each.scores for each in variables))))
    chances = np.array(list(itertools.product(*(each.chances for each in variables))))
    return WeightedScores(scores, chances.prod(1), is_exact=True)


def importance_sample(directions: Directions, seed: int) -> WeightedScores:
    """From a mixture of normals: a quarter plain, a quarter wider, and the rest at the design points.

    A design point is a failure mode's likeliest failing build, so a rare failure takes no more builds.
    """
    size, near = directions.vectors.shape[1], directions.indices.argsort()[:MOST_CENTRES]
    near = near[directions.indices[near] < REMOTE]
    indices = directions.indices[near].clip(0)
    centres = np.concatenate([np.zeros((2, size)), indices[:, None] * directions.vectors[near]])
    widths, shares = (
        np.append([1, RELIABILITY.wide_std], np.ones(len(indices))),
        ndtr(-indices) ** 0.5,
    )
    shares = np.append([1, 1], 2 * shares / shares.sum())
    counts = (RELIABILITY.builds * shares / shares.sum()).round().astype(int).clip(1)
    owners = np.repeat(np.arange(len(centres)), counts)
    scores = centres[owners] + widths[owners, None] * sobol_normal(len(owners), size, seed)
    apart = np.square(scores[:, None] - centres).sum(2) / widths**2
    log_drawn = logsumexp(np.log(counts) - size * np.log(widths) - apart / 2, axis=1)
    weights = np.exp(-np.square(scores).sum(1) / 2 - log_drawn)
    return WeightedScores(scores, weights / weights.sum())
