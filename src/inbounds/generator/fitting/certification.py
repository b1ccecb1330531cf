"""The last step of a fit: judging fresh samples of the final model."""

import math
from collections.abc import Callable

import numpy as np

from inbounds.asking.job import Job
from inbounds.generator.evaluation.certificate import (
    RISK,
    Certificate,
    attempt_risk,
    decide,
    plan_looks,
)
from inbounds.generator.evaluation.outcome import Outcome
from inbounds.generator.fitting.progress import Progress
from inbounds.generator.methods.method import Method
from inbounds.generator.model import Model
from inbounds.generator.sampler import Sampler, take
from inbounds.running.oracle import UNJUDGED
from inbounds.training.run import seed_for
from inbounds.trials.entries import UNKNOWN, Source
from inbounds.wording import counted, failed_calls

DRAWING_TIME, JUDGING_TIME = 0.4, 0.8  # of the time left
Draw = Callable[[int, int, float], np.ndarray]  # from a seed, a count and seconds to samples


def fresh(sampler: Sampler) -> Draw:
    return lambda seed, count, seconds: take(sampler.stream(seed), count, seconds)


def certify(
    draw: Draw,
    method: Method,
    state: Progress,
    job: Job,
    most: float = math.inf,
    source: Source = Source.ASKED,
) -> Certificate | None:
    """The samples have played no part in training or selection, and there are at `most` so many.

    Repeating a run repeats its attempt. Extending it makes a new one, with a smaller share of the
    risk, so that the confidence holds however often that is done.
    """
    scope, oracle = job.checkpoints.scope, job.oracle
    seed = seed_for(job.seed, "certificate", state.done, *([scope] if scope else []))

    def look(count: int, risk: float) -> Certificate:
        samples = oracle.rounding.designs(draw(seed, count, DRAWING_TIME * job.clock.left()))
        states = oracle.states(samples, max(JUDGING_TIME * job.clock.left(), 0.2), source)
        states = states[: np.append(states == UNKNOWN, True).argmax()]
        return Certificate(
            len(states), int((states == 0).sum()), risk, int((states == UNJUDGED).sum())
        )

    def attempt() -> Certificate:
        tag = [state.done, method.target, method.budget, scope]
        attempts, _ = job.load("attempts") or ([], {})
        if not any(each["tag"] == tag for each in attempts):
            attempts.append({"tag": tag})
        number, this = next(each for each in enumerate(attempts) if each[1]["tag"] == tag)
        spare = int(min(most, oracle.remaining))
        risk = attempt_risk(number) if job.checkpoints.path else RISK
        this.setdefault("looks", plan_looks(*method.certificate_sizes(spare), method.target, risk))
        job.checkpoints.save("attempts", attempts, {})
        certificate = decide(look, this["looks"], method.target)
        if certificate.count not in dict(this["looks"]) and oracle.remaining:
            this["tag"] = None  # it was cut short by the clock, so going on is another attempt
            job.checkpoints.save("attempts", attempts, {})
        if oracle.errors:
            failed = counted(oracle.errors, "row, which was", "rows, which were")
            job.note(f"The checker failed on {failed} counted as invalid.")
        job.remark(failed_calls(job.trials.failure_counts(), job.trials.recovered))
        return certificate

    return job.once(attempt) if job.problem.can_certify else None


def conclude(
    sampler: Sampler,
    training: np.ndarray,
    method: Method,
    state: Progress,
    copying: float | None,
    certificate: Certificate | None,
    job: Job,
) -> Model:
    in_use = {"screen": sampler.threshold is not None, "rules": sampler.filters_by_rules}
    screens = [name for name, used in in_use.items() if used]
    aims, tools = (method.name, method.target), state.signals + screens
    outcome = job.once(
        lambda: Outcome(
            *aims,
            job.trials.calls,
            len(training),
            certificate,
            state.stopped,
            tools,
            copying,
            job.notes + job.remarks,
            job.curves,
        )
    )
    time_use = job.oracle.time_use(job.clock.elapsed()) if certificate else None
    return Model(sampler, outcome, training, job.asked, time_use)
