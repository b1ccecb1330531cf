"""The plain flow with the surrogate so far."""

from dataclasses import replace

import numpy as np

from inbounds.checking.ledger.entries import CALLED, UNKNOWN, Results, row_keys
from inbounds.generator.media import Medium
from inbounds.generator.sampler import Sampler
from inbounds.study.job import Job
from inbounds.surrogates.kinds import learner_for
from inbounds.surrogates.surrogate import Care, Evidence, Setting
from inbounds.training.run import seed_for, seeded

LEAST_ROUND = 16  # calls between one surrogate and the next


def setting_of(sampler: Sampler, medium: Medium, valid: np.ndarray, job: Job) -> Setting:
    """`valid` are examples that are taken to pass."""
    return Setting(
        run=job,
        schema=sampler.schema,
        encoding=sampler.encoding,
        examples=job.problem.values,
        valid=valid,
        earlier=Results.of(job.problem.stored),
        limits=sampler.limits,
        # A laboratory's other columns are kept, but not learned until a rule names them.
        outputs=job.exchange.names if job.exchange else None,
        schedule=medium.critic,
        width=sampler.config.width,
    )


def unasked(rows: np.ndarray, job: Job) -> np.ndarray:
    """The distinct `rows` that are neither in the ledger nor out with the user."""
    first = {key: i for i, key in reversed(list(enumerate(row_keys(rows))))}
    rows = rows[sorted(first.values())]
    if job.oracle.requests:
        rows = rows[~job.oracle.requests.includes(rows)]
    return rows[job.oracle.ledger.states(rows) == UNKNOWN]


def whole_batches(count: int, job: Job) -> int:
    """The user's batch size, or `count` rounded up to keep every worker busy."""
    return job.problem.batch or -(-count // job.oracle.slots) * job.oracle.slots


class Learning:
    """Keeps a surrogate up to date with the ledger."""

    news = 0.08  # a ledger that has grown by less than this share is not worth learning from again

    def __init__(self, plain: Sampler, valid: np.ndarray, job: Job) -> None:
        self.valid, self._job = valid, job
        self.learner = learner_for(self._setting(plain))
        self.latest, self._answers_seen = replace(plain, surrogate_kind=self.learner.kind), 0

    def _setting(self, plain: Sampler) -> Setting:
        return setting_of(plain, plain.medium, self.valid, self._job)

    @property
    def answers(self) -> int:
        return len(self._job.oracle.ledger.rows())

    def _evidence(self) -> Evidence:
        ledger = self._job.oracle.ledger
        # A row that the user merely says is invalid tells nothing of any output.
        with ledger.lock:
            values = ledger.rows(*CALLED) if self._job.oracle.specification else ledger.rows()
            return Evidence(values, ledger.states(values), ledger.results(values))

    @property
    def has_news(self) -> bool:
        return self.answers > self._answers_seen * (1 + self.news)

    def sampler(self, care: Care) -> Sampler:
        """The plain flow with a surrogate, or with none while there is too little to learn from."""
        answers = self.answers
        if self.latest.surrogate is None or care == Care.FINAL or self.has_news:
            with seeded(seed_for(self._job.seed, "lesson", answers)):
                surrogate = self.learner.learn(self._evidence(), care)
            self.latest, self._answers_seen = replace(self.latest, surrogate=surrogate), answers
        return self.latest


class EagerLearning(Learning):
    """For a search that hangs on each answer. It learns any aims too, and no output that is not named."""

    news = 0.01

    def _setting(self, plain: Sampler) -> Setting:
        setting, specification = super()._setting(plain), self._job.problem.specification
        if not specification:
            return setting
        return replace(setting, outputs=specification.wanted, aims=specification.aims)
