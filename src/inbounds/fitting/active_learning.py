"""Stage two when calls are few, give numbers, or seldom pass: each goes where the surrogate is unsure.

The flow is left alone until the calls are spent, so none goes on measuring a candidate.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.special import log_expit

from inbounds.checking.ledger.entries import Source
from inbounds.errors import SamplingError
from inbounds.evaluation.certificate import percent
from inbounds.fitting.guidance import Survey, guide
from inbounds.fitting.methods.critic import SETTLED_LOSS
from inbounds.fitting.methods.method import HOPELESS, Method
from inbounds.fitting.progress import Progress
from inbounds.fitting.screening import FREE
from inbounds.generator.file import State, constraint_state, with_constraint
from inbounds.generator.sampler import Sampler, take
from inbounds.search.goal import Ending, Goal, Proposals, Request, infeasible
from inbounds.search.loop import search
from inbounds.search.situation import Situation
from inbounds.study.diagnosis import hopeless
from inbounds.study.job import Job
from inbounds.study.learning import LEAST_ROUND, Learning, unasked
from inbounds.study.plain_flow import PlainFlow
from inbounds.study.tilting import TiltedSampler
from inbounds.surrogates.screen import asking_chances, systematic
from inbounds.surrogates.surrogate import Care
from inbounds.training.run import seed_for

ROUNDS, FIRST_ROUND = 6, 300
AMPLE = 4  # earlier results this many times the calls for learning leave those little to add


class Uncertainty(Goal):
    """What `fit` wants of the search: the answers that its surrogate is least sure of."""

    kept_time = 0.45  # for the final surrogate, the screen and the certificate

    def __init__(self, method: Method, learning: Learning, job: Job) -> None:
        super().__init__(learning, job)
        self._method, self.reserve = method, method.reserve
        self._for_learning, self._failing = int(job.oracle.budget) - method.reserve, ""

    def progress(self) -> str:
        return (
            f"Learned that about {self._failing} of plain samples fail,"
            if self._failing
            else "Learning,"
        )

    def round_size(self) -> int:
        """An even share of the calls; but the first rounds are no larger than all before them."""
        share, oracle = self._for_learning // ROUNDS, self.job.oracle
        count = max(LEAST_ROUND, min(share, max(self.learning.answers, FIRST_ROUND)))
        spare = int(oracle.remaining) - self.reserve
        count = count if spare > 1.5 * count else spare  # no round is left with a few stray calls
        seconds = Situation(self, self.job).seconds / 2  # so that there is another round
        return int(max(1, min(count, oracle.affordable(seconds))))

    def _ending(self, survey: Survey) -> Ending | None:
        """If more calls would add too little."""
        method, earlier = self._method, len(self.job.problem.stored)
        rate = survey.curve.rates[survey.curve.losing(FREE if method.small else SETTLED_LOSS)]
        seen_enough = self.learning.answers + earlier >= min(self._for_learning // 2, FIRST_ROUND)
        if self.learning.learner.calibrated and rate <= method.aim and seen_enough:
            return Ending("reached")
        if earlier >= AMPLE * self._for_learning and survey.estimate.rate < HOPELESS:
            return Ending("ample")
        return None

    def _proposals(self, rows: np.ndarray, source: Source, ending: Ending | None) -> Proposals:
        rows = unasked(rows, self.job)
        return Proposals(rows, np.zeros(len(rows)), source, ending)

    def _unguided(self, sampler: Sampler, count: int, seed: int) -> Proposals:
        ending = infeasible(hopeless(None, self.job))
        if self.learning.answers >= 3 / self._method.aim and self.job.oracle.ledger.all_passed():
            ending = Ending("reached")
        return self._proposals(take(sampler.stream(seed), 2 * count), Source.UNGUIDED, ending)

    def _rare(self, sampler: Sampler, count: int, seed: int) -> Proposals:
        """Where few samples pass, draws are tilted towards an even chance of passing."""

        def log_doubt(rows: np.ndarray) -> np.ndarray:
            passing = log_expit(sampler.score(rows))
            return passing + np.log1p(-0.8 * np.exp(passing))

        tilted = TiltedSampler(sampler, log_doubt, seed).draw(count)
        ending = infeasible(hopeless(tilted.log_weights, self.job))
        return self._proposals(tilted.values, Source.ASKED, ending)

    def propose(self, request: Request) -> Proposals:
        sampler, count = self.learning.sampler(Care.THOROUGH), request.size
        asked = self.learning.answers + len(request.pending)
        seed = seed_for(self.job.seed, "round", asked) + request.retries
        if sampler.surrogate is None:
            return self._unguided(sampler, count, seed)
        survey = Survey(sampler, int(np.clip(20 * count, 3_000, 8_000)), seed, self.job)
        self._failing, ending = percent(survey.estimate.rate), self._ending(survey)
        if not ending and survey.estimate.rate >= HOPELESS:
            return self._rare(sampler, count, seed)
        rng = np.random.default_rng(seed)
        chances = asking_chances(survey.risk, min(count, len(survey.risk)))
        doubtful = survey.pool[rng.permutation(systematic(chances, rng))]
        return self._proposals(doubtful, Source.ASKED, ending)


def _learn(method: Method, flow: PlainFlow, plain: Sampler, valid: np.ndarray, job: Job) -> State:
    learning = Learning(plain, valid, job)
    end = search(Uncertainty(method, learning, job), flow)
    if end.status == "infeasible":
        raise SamplingError(end.advice)
    state = Progress(stopped=end.status if end.status in ("reached", "time") else "queries")
    sampler, state.done = learning.sampler(Care.FINAL), learning.answers
    if sampler.surrogate:
        sampler = guide(sampler, learning, method, state, job)
    if state.best and state.best.rate <= method.target:
        state.stopped = "reached"
    model, tensors = constraint_state(sampler)
    goal = [method.target, method.budget]
    header = {"goal": goal, "progress": asdict(state), "curves": job.curves, "model": model}
    job.folder.save("shaped", header, tensors)
    return header, tensors


def _is_finished(header: dict[str, Any], method: Method, job: Job) -> bool:
    same_goal = header["goal"] == [method.target, method.budget]
    has_calls = job.oracle.spare(method.reserve) > 0
    return (same_goal and header["progress"]["stopped"] != "time") or not has_calls


def learn_actively(
    method: Method, flow: PlainFlow, plain: Sampler, valid: np.ndarray, job: Job
) -> tuple[Sampler, Progress]:
    """`plain` is the sampler of `flow`, with the rules as a filter if the method has one."""
    if (saved := job.load("shaped")) and _is_finished(saved[0], method, job):
        flow.train()
        (header, tensors), job.curves = saved, saved[0]["curves"]
    else:
        flow.train_together()
        header, tensors = job.once(lambda: _learn(method, flow, plain, valid, job))
    return with_constraint(plain, header["model"], tensors), Progress.from_json(header["progress"])
