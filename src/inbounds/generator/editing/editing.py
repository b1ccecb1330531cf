"""Editing: learn to change given rows so that they pass, from the same parts as generating."""

from dataclasses import dataclass, replace

import numpy as np

from inbounds.asking.examples import MIN_ROWS
from inbounds.asking.job import Job
from inbounds.asking.problem import Problem
from inbounds.errors import InboundsError
from inbounds.generator.editing.editor import Editor
from inbounds.generator.editing.trainers import EditFlowTrainer, EditSettlerTrainer
from inbounds.generator.fitting.certification import certify, conclude
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.fitting.rounds import Rounds
from inbounds.generator.fitting.validation import Look, Validator
from inbounds.generator.media import medium_of
from inbounds.generator.methods.choice import choose
from inbounds.generator.methods.method import Method
from inbounds.generator.model import Model
from inbounds.generator.plain_flow import Matching, full_stage, new_sampler, train_flow
from inbounds.generator.sampler import Sampler
from inbounds.settings import Editing
from inbounds.surrogates.verdicts.critic import Critic
from inbounds.surrogates.verdicts.learner import new_critic
from inbounds.training.threads import use_idle_cores
from inbounds.trials.entries import Source

ROOM = 3  # without a limit of the user's, edits may be this many times the plain flow's


@dataclass
class EditValidator(Validator):
    """`real` are the sources, and an edit is degraded by a change beyond the `limit`."""

    exclusive: bool = False

    def _new_critic(self, sampler: Sampler) -> Critic:
        return new_critic(self._task(sampler), self.exclusive)

    @property
    def valid_rows(self) -> np.ndarray:
        return self.real[:0]

    def _sources(self, size: int, seed: int) -> np.ndarray:
        return self.real[np.resize(np.random.default_rng(seed).permutation(len(self.real)), size)]

    def _pool(self, sampler: Sampler, size: int, seed: int, seconds: float) -> np.ndarray:
        return sampler.edit(self._sources(size, seed), seed)

    def _assess(self, look: Look, estimate: Estimate, thorough: bool) -> Estimate:
        assert isinstance(look.sampler, Editor)
        change = look.sampler.change(self._sources(len(look.pool), look.seed), look.pool)
        self.limit = self.limit or ROOM * change
        # The margin keeps the limit on inputs that the model has not seen.
        degraded = look.fine_tuned and change > 0.98 * self.limit
        return replace(estimate, degraded=degraded, critic_helps=True)


def choose_for_edits(name: str, problem: Problem, target: float) -> Method:
    if problem.conditions or problem.settings.t0 == 0:
        raise InboundsError(
            "Editing starts from the input at a t0 above 0, and takes no conditions."
        )
    if problem.settings.distil:
        raise InboundsError("The setting distil is for generating tables, not edits.")
    return choose(name, problem, target)


def fit_editor(edit: Editing, method: Method, job: Job) -> Model:
    values = job.problem.values
    if len(values) < MIN_ROWS:
        raise InboundsError(f"Editing needs at least {MIN_ROWS} rows, not {len(values)}.")
    order = np.random.default_rng(job.seed).permutation(len(values))
    held_back, sources = np.split(values[order], [len(values) // 10])  # for the certificate alone
    reserve, state = min(method.reserve, len(held_back)), Progress()
    method = replace(method, reserve=reserve, screens=False, steps=Method.steps)
    medium = medium_of(job.problem.schema)
    settles = method.settles and medium.settles_edits
    method = replace(method, most_rounds=4 if settles else 14)
    medium = medium.for_edits(settles and edit.max_change is not None)

    editor = new_sampler(Editor, medium, sources, job, prototypes=1)
    if medium.gains_from_threads(editor.config):
        use_idle_cores()
    matching = Matching(editor, medium, sources, job)
    train_flow(matching, editor.flow.t0, full_stage(matching, job), method.flow_time, job)
    if rounds := method.stage_two():
        validator = EditValidator(rounds, matching, sources, job, edit.max_change, edit.exclusive)
        trainer = (EditSettlerTrainer if settles else EditFlowTrainer)(validator, matching)
        stage = Rounds(rounds, [trainer], validator, job)
        editor, state = stage.learn(editor), stage.state

    def edits(seed: int, count: int, seconds: float) -> np.ndarray:
        return editor.edit(held_back, seed)[:count]

    # An extended run is certified on the same sources, so the critic must never see their edits.
    certificate = certify(edits, method, state, job, len(held_back), Source.WITHHELD)
    return conclude(editor, sources, method, state, None, certificate, job)
