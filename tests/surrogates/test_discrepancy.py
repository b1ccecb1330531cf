import numpy as np
import pytest

from inbounds.surrogates.cheap import discrepancy
from inbounds.surrogates.cheap.discrepancy import Discrepancy, Kernel, Sample, SlopePrior

X = np.random.default_rng(0).uniform(-1, 1, (60, 3))
CHEAP = 3 + np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2]


def fitted(real, pairs=6):
    return Discrepancy(
        Sample(X[:pairs], real[None, :pairs]), CHEAP[None, :pairs], Sample(X, CHEAP[None])
    )


@pytest.mark.parametrize(
    ("real", "is_ratio"),
    [(1.7 * CHEAP, True), (CHEAP + 2, False), (5 - 1_000 * CHEAP, False), (CHEAP**2, True)],
)
def test_a_ratio_an_offset_and_other_units_are_recovered(real, is_ratio):
    fit = fitted(real)
    assert fit.is_ratio[0] == is_ratio
    assert fit.corrected(Sample(X, CHEAP[None]))[0] == pytest.approx(real, rel=0.01)
    assert fit.log_bayes_factor[0] > 5


def test_an_unrelated_model_has_a_bayes_factor_below_one():
    assert fitted(np.exp(X[:, 2] - X[:, 1]), 12).log_bayes_factor[0] < 0


def test_it_is_ordinary_kriging_of_the_difference(monkeypatch):
    monkeypatch.setattr(discrepancy, "KERNELS", [Kernel(0, 1, 2.0, 1e-10, 0)])
    monkeypatch.setattr(
        discrepancy, "SLOPE_PRIORS", [SlopePrior(1, 1e-12, 50), discrepancy.UNRELATED]
    )
    monkeypatch.setattr(discrepancy, "EVEN_WEIGHT", 1)
    monkeypatch.setattr(discrepancy, "PRIOR_ERROR", 0)
    real = CHEAP - 3 + np.cos(X[:, 1]) * X[:, 0]
    u = X / np.concatenate([X[:6], X]).std(0)
    rho = np.linalg.norm(u[:, None] - u[:6], axis=2) * (5 / 3) ** 0.5 / 2
    kernel = (1 + rho + rho**2 / 3) * np.exp(-rho)
    system = np.block([[kernel[:6], np.ones((6, 1))], [np.ones(6), 0]])
    right = np.column_stack([kernel, np.ones(60)])
    weights, gaps = np.linalg.solve(system, right.T).T, np.append((real - CHEAP)[:6], 0)
    variance = gaps @ np.linalg.solve(system, gaps) / 5 * (1 - (weights * right).sum(1))

    fit = fitted(real)
    mean = fit.corrected(Sample(X, CHEAP[None]))
    assert mean[0] == pytest.approx(CHEAP + weights @ gaps, abs=1e-5)
    assert fit.std(Sample(X, mean))[0] ** 2 == pytest.approx(variance, abs=1e-6)
