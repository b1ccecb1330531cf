"""The share of a design's builds that should pass, by importance sampling on the surrogate.

Builds are drawn round each side's likeliest failure, so a rare failure takes no more of them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import logsumexp, ndtr, ndtri

from inbounds.domain.domain import Domain
from inbounds.domain.rules.margins import inequalities
from inbounds.search.local_model import LocalModel
from inbounds.search.robust.belief import Belief
from inbounds.search.robust.tail import Directions
from inbounds.trials.trials import SOLVER

BUILDS, DRAWS = 2_048, 48
MOST_CENTRES, MOST_CASES = 12, 6
REMOTE = 6.0  # an index at which no build fails
WIDER = 1.7  # the deviation of the builds that look for failures in other directions
DOUBT = 2.0  # with less, the intervals cover too seldom
SUREST = 0.999999  # so few builds cannot rule out a rarer failure
COLUMNS = "estimate", "low", "high", "limit"


def _even(count: int, size: int, seed: int) -> np.ndarray:
    shares = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed).draw(count)
    return ndtri(shares.double().clamp(1e-9, 1 - 1e-9).numpy())


def _weighted_scores(directions: Directions, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A mixture: a quarter plain, a quarter wider, and the rest round the nearest failures."""
    size, near = directions.vectors.shape[1], directions.indices.argsort()[:MOST_CENTRES]
    near = near[directions.indices[near] < REMOTE]
    indices = directions.indices[near].clip(0)
    centres = np.concatenate([np.zeros((2, size)), indices[:, None] * directions.vectors[near]])
    widths, shares = np.append([1, WIDER], 0 * indices + 1), ndtr(-indices) ** 0.5
    shares = np.append([1, 1], 2 * shares / shares.sum())
    counts = (BUILDS * shares / shares.sum()).round().astype(int).clip(1)
    owners = np.repeat(np.arange(len(centres)), counts)
    scores = centres[owners] + widths[owners, None] * _even(len(owners), size, seed)
    apart = np.square(scores[:, None] - centres).sum(2) / widths**2
    log_drawn = logsumexp(np.log(counts) - size * np.log(widths) - apart / 2, axis=1)
    weights = np.exp(-np.square(scores).sum(1) / 2 - log_drawn)
    return scores, weights / weights.sum()


def _cases_that_matter(directions: Directions, count: int) -> np.ndarray:
    if count <= MOST_CASES or not len(directions.cases):
        return np.arange(count)
    worst_first = dict.fromkeys(directions.cases[directions.indices.argsort()].tolist())
    return np.array(list(worst_first)[:MOST_CASES])


class Estimate(NamedTuple):
    """`low` to `high` is a 95 % interval. `doubt` is the part of its width that calls can remove."""

    estimate: float
    low: float
    high: float
    limit: str
    doubt: float


class Builds:
    """Weighted builds of one design, each in the cases that matter."""

    def __init__(self, model: LocalModel, design: np.ndarray, domain: Domain, seed: int) -> None:
        variation, self._seed = domain.variation, seed
        self.directions = Directions.of(model, design, variation)
        self._scores, self._weights = _weighted_scores(self.directions, seed)
        cases = _cases_that_matter(self.directions, len(variation.cases))
        rows = variation.built(np.tile(design, (len(self._scores), 1)), self._scores)
        calls = variation.in_cases(rows.repeat(len(cases), 0), np.tile(cases, len(rows)))
        self._belief = Belief.of(model, calls, DOUBT)
        self._kept = {rule.text: rule(calls) for rule in inequalities(domain.rules)}
        self._is_lawful = np.all([np.ones(len(calls), bool), *self._kept.values()], axis=0)

    def _failing(self, passes: np.ndarray) -> np.ndarray:
        """The chance of each build, (..., builds), from that of each call to pass."""
        return 1 - passes.reshape(*passes.shape[:-1], len(self._weights), -1).min(-1)

    def _worst_limit(self) -> str:
        belief, texts = self._belief, self._belief.model.specification.texts
        holding = dict(zip(texts, map(belief.holds, belief.model.limits.rules), strict=True))
        holding |= self._kept | {SOLVER: belief.is_solved}
        shares = {text: self._failing(1.0 * each) @ self._weights for text, each in holding.items()}
        return max(shares, key=shares.__getitem__) if max(shares.values()) > 1 - SUREST else ""

    def estimate(self) -> Estimate:
        errors = _even(DRAWS, len(self._belief.mean) + 1, self._seed).T
        passes = self._belief.given(torch.tensor(errors[1:])).passes() * self._is_lawful
        failing = self._failing(passes)
        shares, mean = failing @ self._weights, failing.mean(0) @ self._weights
        sampling = np.linalg.norm(self._weights * (failing - shares[:, None]), axis=1)
        high, low = 1 - np.quantile(shares + sampling * errors[0], [0.025, 0.975]).clip(0, 1)
        doubt, share = np.ptp(np.quantile(shares, [0.025, 0.975])), np.clip(1 - mean, 0, SUREST)
        figures = np.round([share, min(low, share), max(high, share)], 7).tolist()
        return Estimate(figures[0], figures[1], figures[2], self._worst_limit(), doubt)

    def least_sure(self, count: int) -> np.ndarray:
        """Calls whose verdict is most in doubt, among likely builds, and apart from one another."""
        chances, cases = self._belief.passes(), len(self._is_lawful) // len(self._weights)
        scores, size = self._scores.repeat(cases, 0), self._scores.shape[1]
        likely = self._weights.repeat(cases).clip(max=1 / BUILDS) ** 0.25
        worths, chosen = (chances * (1 - chances) + 1e-9) * likely * self._is_lawful, list[int]()
        while len(chosen) < count and worths.max() > 0:
            chosen.append(int(worths.argmax()))
            worths = worths * -np.expm1(-np.square(scores - scores[chosen[-1]]).sum(1) / (4 * size))
        return self._belief.calls[chosen]


def estimates_table(estimates: dict[int, Estimate], count: int) -> pd.DataFrame:
    """With a row for each of `count` designs."""
    table = pd.DataFrame(estimates.values(), list(estimates), Estimate._fields).reindex(
        range(count)
    )
    return table[list(COLUMNS)].astype(dict.fromkeys(COLUMNS[:3], float))
