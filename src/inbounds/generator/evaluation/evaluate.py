"""`Model.evaluate`: fresh samples, the true checker and held-out data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from inbounds.errors import InboundsError
from inbounds.generator.checked_sampling import oracle_for
from inbounds.generator.evaluation import metrics
from inbounds.generator.evaluation.certificate import Certificate
from inbounds.generator.evaluation.comparison import Comparison
from inbounds.generator.evaluation.figures import Figures
from inbounds.generator.evaluation.outcome import Outcome
from inbounds.generator.evaluation.outputs import OutputReport
from inbounds.generator.sampler import LEAST_HELD_OUT, Sampler
from inbounds.running.checker import Checker
from inbounds.running.distance import Distance
from inbounds.training.run import seed_for
from inbounds.trials.ledger import Ledger

MAX_HELD_OUT = 20_000
FEW_LEVELS = 6  # a number with no more values is watched like a category
PROBES = 24


class Checks(NamedTuple):
    valid: Callable[..., Any] | Checker | None
    simulate: Callable[..., Any] | Checker | None
    distance: Callable[..., Any] | None


class Evaluation(NamedTuple):
    """The figures, and what their pictures are drawn from. `passed` marks the valid `samples`."""

    figures: Figures
    sampler: Sampler
    curves: dict[str, list[float]]
    outputs: OutputReport
    real: np.ndarray
    samples: np.ndarray
    passed: np.ndarray


def evaluate(
    sampler: Sampler,
    outcome: Outcome,
    held_out: Any,
    labels: Any,
    training: np.ndarray | None,
    checks: Checks,
    n: int,
    seed: int,
) -> Evaluation:
    schema, notes, (valid, simulate, distance) = sampler.schema, list(outcome.notes), checks
    real = schema.values(held_out, labels, strict=False)
    if len(real) < LEAST_HELD_OUT:
        raise InboundsError(
            f"Evaluation needs at least {LEAST_HELD_OUT} held-out rows, not {len(real)}."
        )
    real = real[np.random.default_rng(seed).permutation(len(real))[:MAX_HELD_OUT]]
    measure = None if distance is None else Distance(distance, schema, sampler.device)
    check = measure.is_zero if measure and valid is None else valid
    if schema.labels and labels is None:
        raise InboundsError(
            "This model was fitted with labels. Pass those of the held-out rows as labels=."
        )
    real, samples, plain, remarks = sampler.draw_beside(real, n, seed_for(seed, "evaluation"))
    notes += remarks

    passed, violations, comparison = np.ones(len(samples), dtype=bool), None, None
    with oracle_for(sampler, check, simulate) as oracle:
        if oracle.checker or (sampler.rules and not outcome.queries and not sampler.limits):
            passed = oracle.judge(samples)
            violations = Certificate.of(passed)
            comparison = Comparison.of(
                violations, Certificate.of(oracle.judge(plain)), outcome.queries
            )
    notes += filter(None, [oracle.trials.note_on_infinity(samples)])
    probed = oracle.trials if valid is None else Ledger(real)
    depths = _depths(sampler, measure, probed, real[:2_000], samples) if violations else None

    real_rows, sample_rows = sampler.standardised(real), sampler.standardised(samples)
    copying = outcome.copying
    if training is not None:
        copying = metrics.memorisation_ratio(sample_rows, sampler.standardised(training), real_rows)
    elif copying is not None:
        notes.append(
            "The memorisation ratio is the one measured in fitting, against the training rows' own "
            "spacing. Give the training rows to measure it against the held-out ones."
        )
    swd, floor = _swd_and_floor(real_rows, sample_rows, seed)
    outputs = OutputReport(sampler, oracle.trials, plain, samples)
    figures = Figures(
        samples=len(samples),
        held_out=len(real),
        violations=violations,
        swd=swd,
        swd_floor=floor,
        auc=metrics.two_sample_auc(real_rows, sample_rows),
        memorisation=copying,
        edge_mass=depths and metrics.edge_mass(*depths, passed),
        lost_weight=_lost_weight(sampler, real, samples),
        rule_failures={
            rule.text: (int((~rule(plain)).sum()), int((~rule(samples)).sum()))
            for rule in sampler.rules
        }
        | outputs.rule_failures(),
        comparison=comparison,
        certificate=outcome.certificate,
        queries=outcome.queries,
        evaluation_queries=oracle.trials.calls,
        notes=notes,
        predictions=outputs.predictions(),
    )
    return Evaluation(figures, sampler, outcome.curves, outputs, real, samples, passed)


def _swd_and_floor(real: np.ndarray, samples: np.ndarray, seed: int) -> tuple[float, float]:
    """Both at one sample size, since SWD falls with it, and averaged over random splits."""
    rng, size = np.random.default_rng(seed), min(len(real) // 2, len(samples))
    found = []
    for _ in range(8):
        first, second = np.split(rng.permutation(real)[: 2 * size], 2)
        others = rng.permutation(samples)[:size], second
        found.append([metrics.sliced_wasserstein(first, other) for other in others])
    swd, floor = np.mean(found, axis=0)
    return float(swd), float(floor)


def _depths(
    sampler: Sampler,
    measure: Distance | None,
    ledger: Ledger,
    real: np.ndarray,
    samples: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """How far inside the set each row is, in any unit: by the surrogate, or by shaking the row."""
    if sampler.surrogate:
        return sampler.score(real), sampler.score(samples)
    if measure is None or sampler.needs_sources:
        return None
    states = sampler.encoding.encode(
        torch.tensor(np.concatenate([real, samples])), generator := torch.Generator().manual_seed(0)
    )
    shakes = 0.3 * torch.randn(PROBES // 2, *states.shape[1:], generator=generator)
    ledger.spend(PROBES * len(states))
    with torch.no_grad():
        outside = torch.stack(
            [measure(sampler.encoding.decode(states + shake)) for shake in [*shakes, *-shakes]]
        )
    depth = -outside.mean(0).cpu().numpy()
    of_real, of_samples = np.split(depth, [len(real)])
    return (of_real, of_samples) if np.quantile(of_real, 0.1) < 0 else None


def _lost_weight(
    sampler: Sampler, real: np.ndarray, samples: np.ndarray
) -> list[tuple[str, float, float]]:
    found = []
    for i, column in enumerate(sampler.schema.columns):
        if column.kind == "category" or len(np.unique(real[:, i])) <= FEW_LEVELS:
            for code, *shares in metrics.lost_weight(real[:, i], samples[:, i]):
                unseen = (
                    column.kind == "category" and code < 0 and "a category not in the training rows"
                )
                level = unseen or column.series(np.array([code]))[0]
                found.append((f"{column.name} = {level}", shares[0], shares[1]))
    real_rows = sampler.standardised(real)
    clusters = metrics.modes(real_rows, sampler.standardised(samples))
    for cluster, before, after in metrics.lost_weight(*clusters):
        where = _around(sampler, real[1::2][clusters[0] == cluster], real)
        found.append((f"cluster {cluster:.0f}{where}", before, after))
    return found


def _around(sampler: Sampler, members: np.ndarray, real: np.ndarray) -> str:
    """Describes a cluster by the numeric column in which it stands out most."""
    columns = enumerate(sampler.schema.columns)
    numeric = [i for i, column in columns if column.kind == "number" and np.std(real[:, i]) > 0]
    if not numeric:
        return ""
    i = max(numeric, key=lambda i: abs(members[:, i].mean() - real[:, i].mean()) / real[:, i].std())
    return f" ({sampler.schema.names[i]} near {members[:, i].mean():.3g})"
