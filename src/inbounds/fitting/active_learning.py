"""Stage two when calls are few, give numbers, or seldom pass: each goes where the surrogate is unsure.

The flow is left alone until the calls are spent, so none goes on measuring a candidate.
"""

from dataclasses import asdict

import numpy as np
from scipy.special import log_expit

from inbounds.checking.ledger.entries import Source
from inbounds.errors import SamplingError
from inbounds.evaluation.certificate import percent
from inbounds.fitting.guidance import Survey, guide
from inbounds.fitting.methods.critic import SETTLED_LOSS
from inbounds.fitting.methods.method import Method
from inbounds.fitting.progress import Progress
from inbounds.fitting.screening import FREE
from inbounds.generator.file import constraint_state, with_constraint
from inbounds.generator.sampler import Sampler, take
from inbounds.study.diagnosis import hopeless
from inbounds.study.job import Job
from inbounds.study.learning import LEAST_ROUND, Learning, unasked, whole_batches
from inbounds.study.tilting import TiltedSampler
from inbounds.surrogates.screen import asking_chances, systematic
from inbounds.training.run import seed_for

ROUNDS, FIRST_ROUND = 6, 300
RARE = 0.1  # with fewer valid samples than this, a pool holds too few near the edge
AMPLE = 4  # earlier results this many times the calls for learning leave those little to add
KEPT_TIME = 0.45  # of the time limit, for the final surrogate, the screen and the certificate


def _doubtful(sampler: Sampler, survey: Survey, count: int, seed: int, job: Job) -> np.ndarray:
    """Rows whose answers the surrogate is least sure of."""
    if survey.estimate.rate < 1 - RARE:
        rng = np.random.default_rng(seed)
        chances = asking_chances(survey.risk, min(count, len(survey.risk)))
        return survey.pool[rng.permutation(systematic(chances, rng))]

    def doubt(rows: np.ndarray) -> np.ndarray:
        passing = log_expit(sampler.score(rows))
        return passing + np.log1p(-0.8 * np.exp(passing))

    tilted = TiltedSampler(sampler, doubt, seed).draw(count)
    if cause := hopeless(tilted.log_weights, job):
        raise SamplingError(cause)
    return tilted.values


def _round_size(answers: int, method: Method, seconds: float, job: Job) -> int:
    """An even share of the calls; but the first rounds are no larger than all before them."""
    oracle = job.oracle
    spare, for_learning = oracle.spare(method.reserve), int(oracle.budget) - method.reserve
    count = max(LEAST_ROUND, min(for_learning // ROUNDS, max(answers, FIRST_ROUND)))
    count = count if spare > 1.5 * count else spare  # no round is left with a few stray calls
    return int(min(whole_batches(count, job), spare, oracle.affordable(seconds)))


def _why_stop(survey: Survey, learning: Learning, method: Method, job: Job) -> str:
    """Why more calls would teach too little, or ""."""
    for_learning, earlier = int(job.oracle.budget) - method.reserve, len(job.problem.stored)
    rate = survey.curve.rates[survey.curve.losing(FREE if method.small else SETTLED_LOSS)]
    has_seen_enough = learning.answers + earlier >= min(for_learning // 2, FIRST_ROUND)
    if learning.learner.calibrated and rate <= method.aim and has_seen_enough:
        return "reached"
    if earlier >= AMPLE * for_learning and survey.estimate.rate < 1 - RARE:
        return "queries"
    return ""


def _ask_in_rounds(learning: Learning, method: Method, job: Job) -> str:
    """Returns why it stopped."""
    oracle, clock = job.oracle, job.clock
    while oracle.spare(method.reserve) > 0:
        seconds = (clock.left() - KEPT_TIME * clock.limit) / 2 if clock.limited else np.inf
        if oracle.affordable(seconds) < 1 or seconds <= 0:
            return "time"
        sampler, answers = learning.sampler(), learning.answers
        seed, count = (
            seed_for(job.seed, "round", answers),
            _round_size(answers, method, seconds, job),
        )
        if sampler.surrogate is None:
            if cause := hopeless(None, job):
                raise SamplingError(cause)
            if answers >= 3 / method.aim and oracle.ledger.all_passed():
                return "reached"
            rows, source = take(sampler.stream(seed), 2 * count), Source.UNGUIDED
        else:
            survey = Survey(sampler, int(np.clip(20 * count, 3_000, 8_000)), seed, job)
            failing = f"{percent(survey.estimate.rate)} of the plain flow's samples fail"
            job.say(f"After {oracle.ledger.calls:,} calls, an estimated {failing}.")
            if reason := _why_stop(survey, learning, method, job):
                return reason
            rows, source = _doubtful(sampler, survey, count, seed, job), Source.ASKED
        oracle.states(unasked(rows, job)[:count], seconds, source)
        if learning.answers == answers:  # a small discrete table has no other rows
            break
    return "queries"


def learn_actively(
    method: Method, plain: Sampler, valid: np.ndarray, job: Job
) -> tuple[Sampler, Progress]:
    goal = [method.target, method.budget]
    if saved := job.load("shaped"):
        state = Progress.from_json(saved[0]["progress"])
        is_finished = saved[0]["goal"] == goal and state.stopped != "time"
        if is_finished or job.oracle.spare(method.reserve) <= 0:
            job.curves = saved[0]["curves"]
            return with_constraint(plain, saved[0]["model"], saved[1]), state

    def learn() -> tuple[dict, dict]:
        learning = Learning(plain, valid, job)
        state = Progress(stopped=_ask_in_rounds(learning, method, job))
        if state.stopped != "reached":
            job.wait_for_rows_out()
        sampler, state.done = learning.sampler(final=True), learning.answers
        if sampler.surrogate:
            sampler = guide(sampler, learning, method, state, job)
        if state.best and state.best.rate <= method.target:
            state.stopped = "reached"
        model, tensors = constraint_state(sampler)
        header = {"goal": goal, "progress": asdict(state), "curves": job.curves, "model": model}
        job.folder.save("shaped", header, tensors)
        return header, tensors

    header, tensors = job.once(learn)
    return with_constraint(plain, header["model"], tensors), Progress.from_json(header["progress"])
