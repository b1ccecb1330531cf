"""From a surrogate to a generator, with no calls: move the flow, fine-tune it, and screen it."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, log_expit

from inbounds.asking.job import Job
from inbounds.generator.fitting.fidelity import COMPARED, FidelityGuard
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.fitting.screen_curve import ScreenCurve
from inbounds.generator.fitting.screening import screened
from inbounds.generator.media import Medium
from inbounds.generator.methods.critic import CriticSignal
from inbounds.generator.methods.method import HOPELESS, WASTEFUL, Method
from inbounds.generator.plain_flow import Matching
from inbounds.generator.sampler import Sampler, build_flow, take
from inbounds.generator.trainers.fine_tuning import FlowTrainer
from inbounds.search.models.learning import Learning, task_of
from inbounds.search.strategies.tilting import TiltedSampler
from inbounds.surrogates.surrogate import Effort, LearningTask
from inbounds.training import loop
from inbounds.training.run import seed_for

POOL = 6_000
MOVED_ROWS, MOVING_STEPS = 2_500, 800
CAUTION = 2  # the power of the chance of passing, since a flow blurs the edge of what it learns
# The shares of a moved flow's valid samples that the screen may drop, mildest first.
# A harder cut leaves fewer failures, and a narrower spread.
MOVED_CUTS = (0.16, 0.3, 0.5)
FINE_TUNINGS = 4
LEAST_LIKELY, LEAST_REAL = 40, 100  # rows that the fidelity guard needs
STEP_TIME = 0.25  # of the time left, for each step


def task_for(sampler: Sampler, medium: Medium, valid: np.ndarray, job: Job) -> LearningTask:
    """`valid` are examples that are taken to pass."""
    task = task_of(job, sampler.encoding)
    return replace(task, valid=valid, schedule=medium.critic, width=sampler.config.width)


def with_surrogate(plain: Sampler, learning: Learning, effort: Effort) -> Sampler:
    """It has none while there is too little to learn from."""
    predictor = learning.predictor(effort)
    surrogate = predictor.surrogate if predictor else None
    return replace(plain, surrogate=surrogate, surrogate_kind=learning.learner.kind)


class Survey:
    """What the surrogate expects of a pool of the sampler's samples."""

    def __init__(self, sampler: Sampler, size: int, seed: int, job: Job) -> None:
        self.pool = take(sampler.stream(seed), size, STEP_TIME * job.clock.left())
        scores = sampler.score(self.pool)
        self.risk = expit(-scores)
        self.curve = ScreenCurve.estimate(scores, self.risk, surprise=np.zeros(len(scores)))
        self.estimate = Estimate(rate := float(self.risk.mean()), rate)
        self.likely_valid = self.pool[np.random.default_rng(seed).random(len(scores)) > self.risk]


def _moved(sampler: Sampler, job: Job) -> Sampler:
    """A copy of the whole flow, trained on the plain one's samples restricted to the valid set."""
    tilted_flow = TiltedSampler(
        sampler, lambda rows: CAUTION * log_expit(sampler.score(rows)), seed_for(job.seed, "move")
    )
    rows, config = tilted_flow.draw(MOVED_ROWS).values, replace(sampler.config, t0=0.0)
    flow = build_flow(sampler.schema, sampler.encoding, config, sampler.flow.plain).to(job.device)
    moved, late = replace(sampler, flow=flow, config=config), copy.deepcopy(flow.plain)
    matching = Matching(moved, sampler.medium, rows, job)
    steps = job.problem.settings.constraint_steps or MOVING_STEPS
    seconds = STEP_TIME * job.clock.left()
    loop.train(
        late,
        partial(matching, late, 0.0),
        job,
        "moved flow",
        steps,
        matching.rate / 2,
        seconds=seconds,
    )
    flow.late = late
    return moved


def _fine_tuned(
    sampler: Sampler,
    survey: Survey,
    guard: FidelityGuard,
    method: Method,
    state: Progress,
    job: Job,
) -> tuple[Sampler, Survey]:
    """FM-DD on the surrogate's distance, with more weight until that is enough or degrades the samples."""
    matching = Matching(sampler, sampler.medium, survey.likely_valid, job)
    trainer = FlowTrainer(method, matching, job)
    for part in range(1 if method.fixed_weight else FINE_TUNINGS):
        candidate, best = sampler.fork(), survey.estimate
        level = state.search.next_level(best.rate / method.aim, CriticSignal.first_level)
        trainer.fine_tune(
            CriticSignal(candidate, method, job),
            level,
            best,
            0,
            STEP_TIME * job.clock.left(),
            part,
        )
        after = Survey(candidate, COMPARED, seed_for(job.seed, "pressed", part), job)
        degraded = guard.rejects_unscreened(after.likely_valid, after.pool)
        if method.keeps(best, replace(after.estimate, degraded=degraded)):
            sampler, survey, state.search.kept = candidate, after, level
        else:
            state.search.too_high = level
        if survey.estimate.rate <= method.aim:
            break
    if state.search.kept:
        state.signals.append("learned")
    return sampler, survey


def guide(
    sampler: Sampler, learning: Learning, method: Method, state: Progress, job: Job
) -> Sampler:
    """`sampler` is the plain flow with its surrogate. `state` gets the estimate and the tools used."""
    survey, cuts = Survey(sampler, POOL, seed_for(job.seed, "shape"), job), learning.learner.cuts
    # A screen keeps the samples truer than a moved flow does, for as long as it can cope.
    if survey.estimate.rate > (HOPELESS if method.screens else WASTEFUL):
        job.say("Most of the plain flow's samples would fail; moving the flow to the valid set.")
        sampler, state.signals, cuts = _moved(sampler, job), ["moved"], MOVED_CUTS
        survey = Survey(sampler, POOL, seed_for(job.seed, "moved"), job)
    # Rejection's samples are the yardstick. They stand in for valid examples where those are few.
    ample = survey.likely_valid if len(survey.likely_valid) >= LEAST_LIKELY else survey.pool
    real = learning.task.valid
    if len(real) < LEAST_REAL:
        real, ample = ample[::2], ample[1::2]
    guard = FidelityGuard(sampler, real, strict=not sampler.limits)
    guard.compare_with(ample, otherwise=ample)
    if method.fine_tunes and len(survey.likely_valid):
        sampler, survey = _fine_tuned(sampler, survey, guard, method, state, job)
    state.best = survey.estimate
    if method.screens:
        state.best = screened(survey.estimate, survey.pool, survey.curve, method, guard, cuts)
    return replace(sampler, threshold=state.best.threshold)
