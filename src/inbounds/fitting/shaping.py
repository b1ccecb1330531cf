"""From a taught critic to a generator, with no checker calls: move the flow, press it, screen it."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, log_expit

from inbounds.critics.screen import ScreenCurve
from inbounds.fitting.constraint_training import FlowTrainer
from inbounds.fitting.harm import COMPARED, HarmTest
from inbounds.fitting.methods.critic import CriticSignal
from inbounds.fitting.methods.method import WASTEFUL, Method
from inbounds.fitting.progress import Estimate, Progress
from inbounds.fitting.proposals import Proposer
from inbounds.fitting.screening import screened
from inbounds.fitting.stage_one import Matching
from inbounds.fitting.teachers import Teacher
from inbounds.generator.sampler import Sampler, build_flow, take
from inbounds.study.job import Job
from inbounds.training.loop import train
from inbounds.training.run import seed_for

POOL = 6_000
MOVED_ROWS, MOVING_STEPS = 2_500, 800
CAUTION = 2  # the power of the chance of passing, since a flow blurs the edge of what it learns
MOVED_CUTS = (0.16, 0.3)  # a harder screen narrows what is already a narrow set
BLIND = 10
PRESSINGS = 4
SHAPING_TIME = 0.25  # of the time left, for each step


class Survey:
    """What the critic expects of a pool of the sampler's samples."""

    def __init__(self, sampler: Sampler, size: int, seed: int, job: Job) -> None:
        self.pool = take(sampler.stream(seed), size, SHAPING_TIME * job.clock.left())
        scores = sampler.score(self.pool)
        self.risk = expit(-scores)
        self.curve = ScreenCurve.estimate(scores, self.risk, 0 * scores)
        self.estimate = Estimate(rate := float(self.risk.mean()), rate)
        self.likely_valid = self.pool[np.random.default_rng(seed).random(len(scores)) > self.risk]


def _moved(sampler: Sampler, job: Job) -> Sampler:
    """A copy of the whole flow, trained on the plain one's samples restricted to the valid set."""
    proposer = Proposer(
        sampler, lambda rows: CAUTION * log_expit(sampler.score(rows)), seed_for(job.seed, "move")
    )
    rows, config = proposer.draw(MOVED_ROWS).values, replace(sampler.config, t0=0.0)
    flow = build_flow(sampler.schema, sampler.encoding, config, sampler.flow.plain).to(job.device)
    moved, late = replace(sampler, flow=flow, config=config), copy.deepcopy(flow.plain)
    matching = Matching(moved, sampler.medium, rows, job)
    steps, seconds = (
        job.problem.settings.constraint_steps or MOVING_STEPS,
        SHAPING_TIME * job.clock.left(),
    )
    train(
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


def _pressed(
    sampler: Sampler, survey: Survey, harm: HarmTest, method: Method, state: Progress, job: Job
) -> tuple[Sampler, Survey]:
    """FM-DD on the critic's distance, harder each time until it is enough or does harm."""
    matching = Matching(sampler, sampler.medium, survey.likely_valid, job)
    trainer = FlowTrainer(method, matching, job)
    for part in range(1 if method.fixed_weight else PRESSINGS):
        candidate, best = sampler.fork(), survey.estimate
        level = state.search.next_level(best.rate / method.aim, CriticSignal.first_level)
        trainer.press(
            CriticSignal(candidate, method, job),
            level,
            best,
            0,
            SHAPING_TIME * job.clock.left(),
            part,
        )
        after = Survey(candidate, COMPARED, seed_for(job.seed, "pressed", part), job)
        harmed = harm.shown_by_unscreened(after.likely_valid, after.pool)
        if method.keeps(best, replace(after.estimate, harmed=harmed)):
            sampler, survey, state.search.kept = candidate, after, level
        else:
            state.search.harmful = level
        if survey.estimate.rate <= method.aim:
            break
    state.signals += ["learned"] * bool(state.search.kept)
    return sampler, survey


def shape(sampler: Sampler, teacher: Teacher, method: Method, state: Progress, job: Job) -> Sampler:
    """`sampler` is the plain flow with its critic. `state` gets the estimate and the tools used."""
    survey, cuts = Survey(sampler, POOL, seed_for(job.seed, "shape"), job), teacher.cuts
    if survey.estimate.rate > WASTEFUL:
        job.say("Most of the plain flow's samples would fail; moving the flow to the valid set.")
        sampler, state.signals, cuts = _moved(sampler, job), ["moved"], MOVED_CUTS
        survey = Survey(sampler, POOL, seed_for(job.seed, "moved"), job)
    # Rejection's samples are the yardstick. They stand in for valid examples where those are few.
    ample = survey.likely_valid if len(survey.likely_valid) >= 40 else survey.pool
    real, ample = (teacher.valid, ample) if len(teacher.valid) >= 100 else (ample[::2], ample[1::2])
    harm = HarmTest(sampler, real, strict=not sampler.limits)
    harm.compare_with(ample, otherwise=ample)
    if method.presses and len(survey.likely_valid):
        sampler, survey = _pressed(sampler, survey, harm, method, state, job)
    state.best = survey.estimate
    if method.screens:
        # Few verdicts leave blind spots, which the critic's own chances do not show.
        least = 0 if teacher.calibrated else survey.estimate.rate / BLIND
        curve = replace(survey.curve, rates=survey.curve.rates + least)
        state.best = screened(survey.estimate, survey.pool, curve, method, harm, cuts)
    return replace(sampler, threshold=state.best.threshold)
