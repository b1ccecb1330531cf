"""The last step of a fit: judging fresh samples of the final model."""

from collections.abc import Callable

import numpy as np

from inbounds.evaluation.certificate import Certificate
from inbounds.evaluation.outcome import Outcome
from inbounds.fitting.job import Job
from inbounds.fitting.methods.method import Method
from inbounds.fitting.progress import Progress
from inbounds.generator.sampler import Sampler
from inbounds.model import Model
from inbounds.training.run import seed_for


def certify(draw: Callable[[int], np.ndarray], state: Progress, job: Job) -> Certificate | None:
    """The samples play no part in training or selection, and their number is set beforehand.

    A resumed run draws the same ones, unless it has trained for more rounds since.
    """

    def judge() -> Certificate:
        samples = draw(seed_for(job.seed, "certificate", state.done))
        verdicts = job.oracle.judge(samples, max(0.8 * job.clock.left(), 0.2))
        if errors := job.oracle.errors:
            job.note(f"The checker failed on {errors:,} rows, which were counted as invalid.")
        return Certificate.of(verdicts)

    return job.once(judge) if job.problem.checker or job.problem.rules else None


def conclude(
    sampler: Sampler,
    training: np.ndarray,
    method: Method,
    state: Progress,
    copying: float | None,
    certificate: Certificate | None,
    job: Job,
) -> Model:
    screens = ["screen"] * (sampler.threshold is not None) + ["rules"] * sampler.filters_by_rules
    aims, tools = (method.name, method.target), state.signals + screens
    outcome = job.once(
        lambda: Outcome(
            *aims,
            job.oracle.ledger.calls,
            len(training),
            certificate,
            state.stopped,
            tools,
            copying,
            job.notes,
            job.curves,
        )
    )
    return Model(sampler, outcome, training)
