"""Stage two when calls are few, give numbers, or seldom pass: every call teaches the critic.

The flow is left alone until the calls are spent, so none goes on measuring a candidate.
"""

from dataclasses import asdict

import numpy as np
from scipy.special import log_expit

from inbounds.checking.ledger.entries import UNKNOWN, Source, row_keys
from inbounds.critics.screen import asking_chances, systematic
from inbounds.errors import SamplingError
from inbounds.evaluation.certificate import percent
from inbounds.fitting.diagnosis import hopeless
from inbounds.fitting.methods.critic import SETTLED_LOSS
from inbounds.fitting.methods.method import Method
from inbounds.fitting.progress import Progress
from inbounds.fitting.proposals import Proposer
from inbounds.fitting.screening import FREE
from inbounds.fitting.shaping import Survey, shape
from inbounds.fitting.teachers import Teacher, teacher_for
from inbounds.generator.file import constraint_state, with_constraint
from inbounds.generator.sampler import Sampler, take
from inbounds.study.job import Job
from inbounds.training.run import seed_for

ROUNDS, LEAST_ROUND, FIRST_ROUND = 6, 16, 300
RARE = 0.1  # with fewer valid samples than this, a pool holds too few near the edge
AMPLE = 4  # earlier results this many times the calls for learning leave those little to add
KEPT_TIME = 0.45  # of the time limit, for the last lesson, the screen and the certificate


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


def _doubtful(sampler: Sampler, survey: Survey, count: int, seed: int, job: Job) -> np.ndarray:
    """Rows whose answers the critic is least sure of."""
    if survey.estimate.rate < 1 - RARE:
        rng = np.random.default_rng(seed)
        chances = asking_chances(survey.risk, min(count, len(survey.risk)))
        return survey.pool[rng.permutation(systematic(chances, rng))]

    def doubt(rows: np.ndarray) -> np.ndarray:
        passing = log_expit(sampler.score(rows))
        return passing + np.log1p(-0.8 * np.exp(passing))

    tilted = Proposer(sampler, doubt, seed).draw(count)
    if cause := hopeless(tilted.log_weights, job):
        raise SamplingError(cause)
    return tilted.values


def _ask_in_rounds(teacher: Teacher, method: Method, job: Job) -> str:
    """Returns why it stopped."""
    oracle, clock = job.oracle, job.clock
    learning = int(oracle.budget) - method.reserve
    while (spare := oracle.spare(method.reserve)) > 0:
        seconds = clock.left() - KEPT_TIME * clock.limit if clock.limited else np.inf
        if oracle.affordable(seconds / 2) < 1 or seconds <= 0:
            return "time"
        sampler, seed = teacher.taught(), seed_for(job.seed, "round", teacher.answers)
        count = max(LEAST_ROUND, min(learning // ROUNDS, max(teacher.answers, FIRST_ROUND)))
        count = int(
            min(
                whole_batches(count if spare > 1.5 * count else spare, job),
                spare,
                oracle.affordable(seconds / 2),
            )
        )
        if sampler.critic is None:
            if cause := hopeless(None, job):
                raise SamplingError(cause)
            if teacher.answers >= 3 / method.aim and oracle.ledger.all_passed():
                return "reached"
            rows, source = take(sampler.stream(seed), 2 * count), Source.UNGUIDED
        else:
            survey = Survey(sampler, int(np.clip(20 * count, 3_000, 8_000)), seed, job)
            rate = survey.curve.rates[survey.curve.losing(FREE if method.small else SETTLED_LOSS)]
            failing = (
                f"an estimated {percent(survey.estimate.rate)} of the plain flow's samples fail"
            )
            job.say(f"After {oracle.ledger.calls:,} calls, {failing}.")
            lessons = teacher.answers + len(job.problem.stored)
            if (
                teacher.calibrated
                and rate <= method.aim
                and lessons >= min(learning // 2, FIRST_ROUND)
            ):
                return "reached"
            if len(job.problem.stored) >= AMPLE * learning and survey.estimate.rate < 1 - RARE:
                break
            rows, source = _doubtful(sampler, survey, count, seed, job), Source.ASKED
        before = teacher.answers
        oracle.states(unasked(rows, job)[:count], seconds / 2, source)
        if teacher.answers == before:  # a small discrete table has no other rows
            break
    return "queries"


def learn_frugally(
    method: Method, plain: Sampler, valid: np.ndarray, job: Job
) -> tuple[Sampler, Progress]:
    goal = [method.target, method.budget]
    if saved := job.load("shaped"):
        state = Progress.from_json(saved[0]["progress"])
        if (saved[0]["goal"] == goal and state.stopped != "time") or job.oracle.spare(
            method.reserve
        ) <= 0:
            job.curves = saved[0]["curves"]
            return with_constraint(plain, saved[0]["model"], saved[1]), state

    def learn() -> tuple[dict, dict]:
        teacher = teacher_for(plain, valid, job)
        state = Progress(stopped=_ask_in_rounds(teacher, method, job))
        if state.stopped != "reached":
            job.wait_for_rows_out()
        sampler, state.done = teacher.taught(final=True), teacher.answers
        if sampler.critic:
            sampler = shape(sampler, teacher, method, state, job)
        if state.best and state.best.rate <= method.target:
            state.stopped = "reached"
        model, tensors = constraint_state(sampler)
        header = {"goal": goal, "progress": asdict(state), "curves": job.curves, "model": model}
        job.folder.save("shaped", header, tensors)
        return header, tensors

    header, tensors = job.once(learn)
    return with_constraint(plain, header["model"], tensors), Progress.from_json(header["progress"])
