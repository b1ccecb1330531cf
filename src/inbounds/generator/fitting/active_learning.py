"""Stage two when calls are few, give numbers, or seldom pass: each goes where the surrogate is unsure.

The flow is left alone until the calls are spent, so none goes on measuring a candidate.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.special import log_expit

from inbounds.asking.ending import Ending, Status
from inbounds.asking.job import Job
from inbounds.errors import SamplingError
from inbounds.generator.evaluation.certificate import percent
from inbounds.generator.file import State, constraint_state, with_constraint
from inbounds.generator.fitting.guidance import Survey, guide, task_for, with_surrogate
from inbounds.generator.fitting.progress import Progress
from inbounds.generator.fitting.screen_curve import asking_chances, systematic
from inbounds.generator.fitting.screening import FREE
from inbounds.generator.methods.critic import SETTLED_LOSS
from inbounds.generator.methods.method import HOPELESS, Method
from inbounds.generator.plain_flow import PlainFlow
from inbounds.generator.sampler import Sampler, take
from inbounds.reports.endings import advice
from inbounds.search.assessor import Assessor
from inbounds.search.goals.diagnosis import hopeless
from inbounds.search.goals.goal import Goal
from inbounds.search.loop import search
from inbounds.search.models.learning import Learning
from inbounds.search.proposals import Proposals, Request
from inbounds.search.strategies.tilting import TiltedSampler
from inbounds.surrogates.surrogate import Effort
from inbounds.training.run import seed_for
from inbounds.trials.entries import Source

LEAST_ROUND = 16  # calls between one surrogate and the next

ROUNDS, FIRST_ROUND = 6, 300
REACHED = Ending(Status.FOUND, "The surrogate expects the target to be met.")
AMPLE = 4  # earlier results this many times the calls for learning leave those little to add


class Uncertainty(Goal):
    """What `fit` wants of the search: the answers that its surrogate is least sure of."""

    kept_time = 0.45  # for the final surrogate, the screen and the certificate

    def __init__(self, method: Method, plain: Sampler, valid: np.ndarray, job: Job) -> None:
        super().__init__(Assessor(Learning(task_for(plain, plain.medium, valid, job), job), job))
        self._plain = plain
        self._method, self.reserve = method, method.reserve
        self._for_learning = method.budget - job.budget.kept_back - method.reserve
        self._failing = ""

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
        seconds = self.seconds / 2  # so that there is another round
        return int(max(1, min(count, oracle.affordable(seconds))))

    def _ending(self, survey: Survey) -> Ending | None:
        """If more calls would add too little."""
        method, earlier = self._method, len(self.job.problem.earlier)
        rate = survey.curve.rates[survey.curve.losing(FREE if method.small else SETTLED_LOSS)]
        seen_enough = self.learning.answers + earlier >= min(self._for_learning // 2, FIRST_ROUND)
        if self.learning.learner.calibrated and rate <= method.aim and seen_enough:
            return REACHED
        if earlier >= AMPLE * self._for_learning and survey.estimate.rate < HOPELESS:
            return Ending(Status.FOUND)
        return None

    def _proposals(self, rows: np.ndarray, source: Source, ending: Ending | None) -> Proposals:
        return Proposals(self.job.oracle.unasked(rows), None, source, ending)

    def _unguided(self, sampler: Sampler, count: int, seed: int) -> Proposals:
        ending = hopeless(None, self.trials, self.job)
        if self.learning.answers >= 3 / self._method.aim and self.job.trials.all_passed():
            ending = REACHED
        return self._proposals(take(sampler.stream(seed), 2 * count), Source.UNGUIDED, ending)

    def _rare(self, sampler: Sampler, count: int, seed: int) -> Proposals:
        """Where few samples pass, draws are tilted towards an even chance of passing."""

        def log_doubt(rows: np.ndarray) -> np.ndarray:
            passing = log_expit(sampler.score(rows))
            return passing + np.log1p(-0.8 * np.exp(passing))

        tilted = TiltedSampler(sampler, log_doubt, seed).draw(count)
        ending = hopeless(tilted.log_weights, self.trials, self.job)
        return self._proposals(tilted.values, Source.ASKED, ending)

    def propose(self, request: Request) -> Proposals:
        sampler, count = with_surrogate(self._plain, self.learning, Effort.THOROUGH), request.size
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
    goal = Uncertainty(method, plain, valid, job)
    ending, learning = search(goal, flow.train), goal.learning
    if ending.status == Status.INFEASIBLE:
        raise SamplingError(advice(ending, goal, has_designs=False))

    state = Progress(stopped="time" if ending.status == Status.TIME else "queries")
    state.stopped = "reached" if ending == REACHED else state.stopped
    sampler, state.done = with_surrogate(plain, learning, Effort.FINAL), learning.answers
    if sampler.surrogate:
        sampler = guide(sampler, learning, method, state, job)
    if state.best and state.best.rate <= method.target:
        state.stopped = "reached"
    model, tensors = constraint_state(sampler)
    header = {
        "goal": [method.target, method.budget],
        "progress": asdict(state),
        "curves": job.curves,
        "model": model,
    }
    job.checkpoints.save("shaped", header, tensors)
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
