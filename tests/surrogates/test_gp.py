"""The exact Gaussian process, against dense textbook formulas and finite differences."""

import numpy as np
import pytest
import torch
from scipy import stats

from inbounds.surrogates.gp.likelihood import Hyperparameters, Likelihood, TrainingData, fit
from inbounds.surrogates.gp.process import GaussianProcess
from inbounds.surrogates.gp.sparse import condition
from inbounds.surrogates.outputs.processes import Processes

RNG = np.random.default_rng(0)
T, NEW = RNG.normal(0, 0.5, (14, 3)), RNG.normal(0, 0.5, (5, 3))
Y = np.stack([np.exp(T @ [1, -2, 0.5]) - 1, np.sin(3 * T[:, 0]) + T[:, 2]])
DATA = TrainingData(T, np.array([True, True, False]), Y, RNG.uniform(0.2, 2, 14))
TABLE = Hyperparameters.initial(2, 3).table + RNG.normal(0, 0.5, (2, 12))
TABLE[:, -1] = 0, 1  # a warp of each kind
TABLE[:, -5:-3] += 2  # enough noise for differences to be accurate


def dense(k, table=TABLE):
    """Of quantity `k`, written out one pair of rows at a time: the kernel, the noise and the warp."""
    h = Hyperparameters(table)
    p, (s1, s2, s3, s4) = h.power[k, 0] / 2, np.exp(2 * h.log_sizes[k])

    def raised(t):
        return np.where(DATA.is_log, (np.exp(p * t) - 1) / p, t)

    scale = np.exp(h.log_relevance[k]) / np.sqrt(3 * ((raised(T) ** 2).mean(0) + 1e-6))

    def pair(a, b):
        r = 5**0.5 * np.linalg.norm(a - b)
        polynomial = s2 * a @ b + s3 * a**2 @ b**2 + s4 * a.sum() * b.sum()
        return 1 + s1 * (1 + r + r * r / 3) * np.exp(-r) + polynomial

    def kernel(ts, us):
        return np.array([[pair(a, b) for b in raised(us) * scale] for a in raised(ts) * scale])

    near, far = np.exp(2 * h.log_noises[k])
    a = h.warp(DATA).a[k, 0]
    return kernel, kernel(T, T) + np.diag(near + far * DATA.remoteness**4), near, a


def warp_and_slope(k, a):
    if k:
        return np.arcsinh(a * Y[k]) / a, 1 / np.hypot(1, a * Y[k])
    return np.log(1 + a * Y[k]) / a, 1 / (1 + a * Y[k])


@pytest.mark.parametrize("k", range(2))
def test_the_posterior_is_the_textbook_solve(k):
    kernel, covariance, noise, a = dense(k)
    warped = warp_and_slope(k, a)[0]
    z, between = (warped - warped.mean()) / warped.std(), kernel(NEW, T)
    left = kernel(NEW, NEW) - between @ np.linalg.solve(covariance, between.T)
    scale = z @ np.linalg.solve(covariance, z) / len(z)
    found = GaussianProcess(Hyperparameters(TABLE), DATA).posterior(NEW)
    mean = warped.mean() + warped.std() * between @ np.linalg.solve(covariance, z)
    assert found.mean[k] == pytest.approx(mean, rel=1e-5)
    assert found.std[k] == pytest.approx(
        warped.std() * np.sqrt(scale * (left.diagonal() + noise)), rel=1e-4
    )
    # With each normal in turn at 1, the samples' outer products sum to their covariance.
    errors = found.errors(np.tile(np.eye(6), (2, 1, 1)))[k]
    assert errors.T @ errors == pytest.approx(warped.var() * scale * (left + noise), rel=1e-3)


@pytest.mark.parametrize("k", range(2))
def test_the_cost_is_the_negative_log_density_of_the_outputs(k):
    def textbook(table):
        _, covariance, _, a = dense(k, table)
        warped, slopes = warp_and_slope(k, a)
        slopes = slopes / warped.std()
        z = (warped - warped.mean()) / warped.std()
        return -stats.multivariate_normal(cov=covariance).logpdf(z) - np.log(slopes).sum()

    other = TABLE + np.append(
        np.zeros(7), [0.3, -0.2, 0, 0.7, 0]
    )  # what has no prior: noise and warp
    costs = [Likelihood(Hyperparameters(table), DATA).cost()[k] for table in (TABLE, other)]
    assert np.diff(costs) == pytest.approx(textbook(other) - textbook(TABLE), rel=1e-4)


def test_the_costs_gradient_is_its_finite_difference():
    data = DATA._replace(y=np.where(np.arange(14) == 3, np.nan, Y))
    costs = [
        [
            Likelihood(Hyperparameters(TABLE + sign * step), data).cost()
            for step in 1e-5 * np.eye(12)[:11]
        ]
        for sign in (1, -1)
    ]
    found = Likelihood(Hyperparameters(TABLE), data).gradient().table[:, :11]
    assert found == pytest.approx(np.subtract(*costs).T / 2e-5, rel=1e-3, abs=1e-4)


def test_the_linearised_posterior_has_the_posteriors_slopes():
    process = GaussianProcess(Hyperparameters(TABLE), DATA)
    sets = NEW + 1e-6 * np.eye(4)[:, None, 1:]
    exact, linear = process.posterior(sets.reshape(-1, 3)), process.linearised(sets)
    for ours, theirs in zip(linear, (exact.mean, exact.std), strict=True):
        assert (ours - np.tile(ours[:, :5], 4)) / 1e-6 == pytest.approx(
            (theirs - np.tile(theirs[:, :5], 4)) / 1e-6, rel=1e-3, abs=1e-4
        )


def test_a_row_with_no_value_counts_for_nothing():
    unknown = DATA._replace(y=np.where(np.arange(14) == 3, np.nan, Y))
    elsewhere = unknown._replace(t=T * np.where((np.arange(14) == 3)[:, None], [1, 1, -1], 1))
    first, second = (
        GaussianProcess(Hyperparameters(TABLE), each).posterior(NEW)
        for each in (unknown, elsewhere)
    )
    assert first.mean == pytest.approx(second.mean, abs=1e-5)


def test_a_product_of_powers_is_learned_from_a_few_rows():
    hyperparameters, data = Hyperparameters.initial(2, 3), DATA._replace(is_log=np.ones(3, bool))
    fit(hyperparameters, data, np.array([0]), 60)
    process = GaussianProcess(hyperparameters, data)
    predicted = process.warp.inverse(process.posterior(NEW).mean)[0]
    assert predicted + 1 == pytest.approx(np.exp(NEW @ [1, -2, 0.5]), rel=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_outputs_that_all_lie_on_one_side_of_their_limit_are_learned(sign):
    data = DATA._replace(y=sign * (1 - 0.3 * np.exp(T[None, :, 0] / 2)))
    fit(hyperparameters := Hyperparameters.initial(1, 3), data, np.array([0]), 60)
    process = GaussianProcess(hyperparameters, data)
    predicted = process.warp.inverse(process.posterior(NEW).mean)[0]
    assert predicted == pytest.approx(sign * (1 - 0.3 * np.exp(NEW[:, 0] / 2)), abs=0.01)


def test_the_sparse_posterior_and_its_left_out_errors_are_exact_when_every_row_induces():
    kernel, h = dense(0)[0], Hyperparameters(TABLE)
    found = condition(Likelihood(h, DATA).x[0], Y[0], np.arange(14), h.variances[0], 0.01)
    inverse, between = np.linalg.inv(kernel(T, T) + 0.01 * np.eye(14)), kernel(NEW, T)
    assert between @ found.solved[:, 0] == pytest.approx(between @ inverse @ Y[0], rel=1e-4)
    explained = np.square(between @ found.explained).sum(1)
    assert explained == pytest.approx((between @ inverse @ between.T).diagonal(), rel=1e-4)
    assert found.left_out_mean == pytest.approx(Y[0] - inverse @ Y[0] / inverse.diagonal(), 1e-3)
    assert found.left_out_variance == pytest.approx(1 / inverse.diagonal(), rel=1e-3)


def test_the_stored_process_extrapolates_a_power_law_and_a_quantity_that_varies_by_decades():
    logs = RNG.uniform(-1, 1, (80, 2))
    y = np.stack([np.exp(logs @ [3, -2]), np.sinh(4 * logs[:, 0] - logs[:, 1]) + 7])
    views = np.stack([np.exp(logs), logs / 0.5, np.exp(logs)])
    process, warped, _ = Processes(np.array([0.5, 0.5]), np.eye(2)).fit(
        views[:, :40], y[:, :40], np.array([[1.0], [7]]), np.zeros(40, bool), 60, 10**5
    )
    centre, width, mean, spread = warped.warps.T[..., None]
    predicted = centre + width * (process(torch.tensor(views[:, 40:]))[0] * spread + mean).sinh()
    assert predicted.numpy() - [[0], [7]] == pytest.approx(y[:, 40:] - [[0], [7]], 0.05, 0.02)


def test_a_power_law_is_learned_before_any_row_has_kept_its_limit():
    data = DATA._replace(y=np.exp(T[None] @ [1, 2, 0]) - 0.01)
    fit(hyperparameters := Hyperparameters.initial(1, 3), data, np.array([0]), 60)
    process = GaussianProcess(hyperparameters, data)
    predicted = process.warp.inverse(process.posterior(NEW).mean)[0]
    assert data.y.min() > 0
    assert predicted + 0.01 == pytest.approx(np.exp(NEW @ [1, 2, 0]), rel=0.02)


def test_the_gradient_in_learned_directions_is_its_finite_difference():
    data = DATA._replace(whitened=np.random.default_rng(1).normal(size=(14, 3)))
    h = Hyperparameters(TABLE).with_directions(2, 3)
    steps = 1e-5 * np.eye(18)[:17]
    costs = [[Likelihood(h.like(h.table + s * x), data).cost() for x in steps] for s in (1, -1)]
    found = Likelihood(h, data).gradient().table[:, :17]
    assert found == pytest.approx(np.subtract(*costs).T / 2e-5, rel=1e-3, abs=1e-4)


def test_the_stored_process_learns_an_oblique_ridge_once_it_has_enough_rows():
    rng = np.random.default_rng(0)
    mixing = np.eye(12) + 0.3  # correlates the columns
    independent = rng.normal(size=(460, 12))
    x, y = independent @ mixing, np.sin(independent @ rng.normal(size=12) / 2)[None]
    views, processes = np.stack([x, x, independent]), Processes(np.zeros(12), np.linalg.inv(mixing))
    errors = []
    for rows in (99, 197):
        process, warped, _ = processes.fit(
            views[:, :rows], y[:, :rows], np.zeros((1, 1)), np.zeros(rows, bool), 100, 10**5
        )
        centre, width, mean, spread = warped.warps.T[..., None]
        z = process(torch.tensor(views[:, 260:]))[0]
        errors.append(
            np.median(abs((centre + width * (z * spread + mean).sinh()).numpy() - y[:, 260:]))
        )
    assert errors[1] < min(0.1, errors[0] / 3)
