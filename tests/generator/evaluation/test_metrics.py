import numpy as np
import ot
import pytest
from scipy import stats

from inbounds import Certificate
from inbounds.generator.evaluation import metrics
from inbounds.generator.evaluation.certificate import attempt_risk, decide, plan_looks
from inbounds.generator.evaluation.comparison import Comparison


def normal(n, seed, shift=0.0):
    return np.random.default_rng(seed).normal(size=(n, 4)) + np.array([shift, 0, 0, 0])


def test_swd_agrees_with_pot():
    a, b, along = normal(500, 0), normal(500, 1, 0.7) ** 2, metrics.directions(4)
    assert metrics.sliced_wasserstein(a, b, along) == pytest.approx(
        ot.sliced_wasserstein_distance(a, b, projections=along)
    )


def test_auc_is_near_the_best_possible():
    assert metrics.two_sample_auc(normal(600, 0), normal(600, 1)) == pytest.approx(0.5, abs=0.05)
    assert metrics.two_sample_auc(normal(600, 0), normal(600, 1, 2.0)) == pytest.approx(
        stats.norm.cdf(2**0.5), abs=0.04
    )


def test_memorisation_tells_copies_from_new_rows():
    training = normal(800, 0)
    assert metrics.memorisation_ratio(training[:300] + 1e-3, training, normal(300, 1)) < 0.02
    assert metrics.memorisation_ratio(normal(800, 2), training, normal(800, 1)) == pytest.approx(
        1, abs=0.08
    )
    assert metrics.memorisation_ratio(normal(800, 2), training) == pytest.approx(1, abs=0.08)
    assert metrics.memorisation_ratio(np.eye(4), np.repeat(np.eye(4), 5, 0)) is None


def test_edge_mass_and_lost_weight():
    depth = np.linspace(0, 1, 1_000)
    assert metrics.edge_mass(depth, depth - 0.05, depth >= 0.05) == pytest.approx(0.1, abs=0.002)
    assert metrics.edge_mass(depth, depth + 0.2, depth >= 0) == 0
    assert metrics.lost_weight(np.repeat([0.0, 1], 500), np.repeat([0.0, 1], [800, 200])) == [
        (1, 0.5, 0.2)
    ]


def test_bounds_match_known_answers():
    exact = stats.binomtest(3, 200).proportion_ci()
    assert Certificate(1_000, 0).upper == pytest.approx(1 - 0.05**0.001)
    assert Certificate(200, 3).interval == pytest.approx((exact.low, exact.high))
    assert Certificate(5, 5).upper == Certificate(0, 0).upper == 1


@pytest.mark.parametrize("rate", [0.001, 0.02, 0.4])
def test_the_bound_covers_the_true_rate(rate):
    covered = sum(
        stats.binom.pmf(k, 300, rate) for k in range(301) if Certificate(300, k).upper >= rate
    )
    assert covered >= 0.95


def test_break_even():
    halved = Comparison.of(Certificate(1_000, 0), Certificate(1_000, 500), queries=300)
    assert (
        halved.plain_calls,
        halved.model_calls,
        halved.break_even,
        halved.break_even_unchecked,
    ) == (2, 1, 300, 150)
    assert (
        Comparison.of(Certificate(1_000, 9), Certificate(1_000, 10), queries=300).break_even is None
    )


def certified(rate, rng, risk, target=0.001):
    failed = np.cumsum(rng.random(12_350) < rate)
    looks = plan_looks(4_750, len(failed), target, risk)
    return decide(lambda count, share: Certificate(count, failed[count - 1], share), looks, target)


@pytest.mark.parametrize("rate", [0.0006, 0.00101, 0.002])
def test_the_bound_covers_the_true_rate_wherever_the_looks_stop(rate):
    rng = np.random.default_rng(0)
    assert np.mean([certified(rate, rng, 0.05).upper >= rate for _ in range(1_000)]) >= 0.95


def test_later_looks_certify_a_good_model_that_the_first_would_miss():
    rng = np.random.default_rng(0)
    found = [certified(0.0002, rng, 0.05) for _ in range(200)]
    assert np.mean([each.upper <= 0.001 for each in found]) > 0.92  # one look of 4,750: 0.75
    assert {each.count for each in found} == {4_750, 12_350}


def test_extending_until_it_certifies_rarely_certifies_what_is_false():
    rng = np.random.default_rng(0)
    fooled = [
        any(certified(0.00101, rng, attempt_risk(k)).upper <= 0.001 for k in range(10))
        for _ in range(200)
    ]
    assert np.mean(fooled) <= 0.05
    assert sum(map(attempt_risk, range(10_000))) == pytest.approx(0.05, abs=1e-5)


def test_rows_never_judged_count_against_the_bound_and_are_named():
    certificate = Certificate(100, 1, unknown=2)
    assert (certificate.rate, certificate.upper) == (0.01, Certificate(100, 3).upper)
    assert "2 that were never judged" in str(certificate)
