"""The builds over which a reliability is summed: rows of standard normal scores, with weights."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, ndtri

from inbounds.domain.scatter import Discrete
from inbounds.domain.variation import Variation
from inbounds.search.robust.tail import REMOTE, Directions
from inbounds.search.settings import RELIABILITY

MOST_CENTRES = 64
CLUSTERS = 8  # of the failing builds, round which a second sample is drawn


class WeightedScores(NamedTuple):
    """`scores` (builds, variables) and `weights` that sum to 1. If `is_exact`, no build is left out."""

    scores: np.ndarray
    weights: np.ndarray
    is_exact: bool = False


def sobol_normal(count: int, size: int, seed: int) -> np.ndarray:
    """(count, size) standard normal numbers, spread evenly by a scrambled Sobol sequence."""
    shares = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed).draw(count)
    return ndtri(shares.double().clamp(1e-9, 1 - 1e-9).numpy())


def every_combination(variation: Variation) -> WeightedScores | None:
    """All the builds that there are, if every variable is discrete and independent, and they are few."""
    scatter = variation.scatter
    variables = [each for each in scatter if isinstance(each, Discrete)]
    if (
        len(variables) < len(scatter)
        or variation.correlations
        or math.prod(len(each.values) for each in variables) > RELIABILITY.builds
    ):
        return None
    scores = np.array(list(itertools.product(*(each.scores for each in variables))))
    chances = np.array(list(itertools.product(*(each.chances for each in variables))))
    return WeightedScores(scores, chances.prod(1), is_exact=True)


def _mixture(points: np.ndarray, shares: np.ndarray, count: int, seed: int) -> WeightedScores:
    """From normals: a quarter plain, a quarter wider, and the rest round `points` with these `shares`."""
    size = points.shape[1]
    centres = np.concatenate([np.zeros((2, size)), points])
    widths = np.append([1, RELIABILITY.wide_std], np.ones(len(points)))
    shares = np.append([1, 1], 2 * shares / shares.sum())
    counts = (count * shares / shares.sum()).round().astype(int).clip(1)
    owners = np.repeat(np.arange(len(centres)), counts)
    scores = centres[owners] + widths[owners, None] * sobol_normal(len(owners), size, seed)
    apart = cdist(scores, centres, "sqeuclidean") / widths**2
    log_drawn = logsumexp(np.log(counts) - size * np.log(widths) - apart / 2, axis=1)
    weights = np.exp(-np.square(scores).sum(1) / 2 - log_drawn)
    return WeightedScores(scores, weights / weights.sum())


def importance_sample(directions: Directions, seed: int) -> WeightedScores:
    """Round the design points: each failure mode's likeliest failing build, if the limits were linear."""
    near = directions.indices.argsort()[:MOST_CENTRES]
    near = near[directions.indices[near] < REMOTE]
    indices = directions.indices[near].clip(0)
    points = indices[:, None] * directions.vectors[near]
    return _mixture(points, ndtr(-indices) ** 0.5, RELIABILITY.builds, seed)


def adapted_sample(
    first: WeightedScores, failing: np.ndarray, count: int, seed: int
) -> WeightedScores:
    """One step of the cross-entropy method: round the means of clusters of the builds that fail.

    `failing` is the chance of each of the `first` builds. It finds what a curved limit hides from FORM.
    """
    masses, scores = first.weights * failing, first.scores
    if not masses.any():
        return first
    rng, points = np.random.default_rng(seed), scores[[masses.argmax()]]
    while (
        len(points) < CLUSTERS
        and (odds := masses * cdist(scores, points, "sqeuclidean").min(1)).any()
    ):
        points = np.vstack([points, rng.choice(scores, p=odds / odds.sum())])  # as k-means++ does
    members = (cdist(scores, points).argmin(1) == np.arange(len(points))[:, None]) * masses
    members = np.vstack([members, masses])  # in many dimensions, only the mean of all is precise
    return _mixture(members @ scores / members.sum(1)[:, None], members.sum(1), count, seed)
