"""Editing: learn to change given rows so that they pass, from the same parts as generating."""

from dataclasses import replace

import numpy as np

from inbounds.asking.examples import MIN_ROWS
from inbounds.asking.job import Job
from inbounds.errors import InboundsError
from inbounds.generator.editing.trainers import EditFlowTrainer, EditSettlerTrainer
from inbounds.generator.fitting.certification import certify, conclude
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.fitting.rounds import Rounds
from inbounds.generator.fitting.validation import Look, Validator
from inbounds.generator.media import medium_of
from inbounds.generator.methods.method import Method
from inbounds.generator.model import Model
from inbounds.generator.plain_flow import Matching, full_stage, new_sampler, train_flow
from inbounds.generator.sampler import Editor, Sampler
from inbounds.settings import Editing
from inbounds.training.threads import use_idle_cores
from inbounds.trials.entries import Source

ROOM = 3  # without a limit of the user's, edits may be this many times the plain flow's


class EditValidator(Validator):
    """`real` are the sources, and an edit is degraded by a change beyond the `limit`."""

    @property
    def valid_rows(self) -> np.ndarray:
        return self.real[:0]

    def _sources(self, size: int, seed: int) -> np.ndarray:
        return self.real[np.resize(np.random.default_rng(seed).permutation(len(self.real)), size)]

    def _pool(self, sampler: Sampler, size: int, seed: int, seconds: float) -> np.ndarray:
        assert isinstance(sampler, Editor)
        return sampler.edit(self._sources(size, seed), seed)

    def _assess(self, look: Look, estimate: Estimate, thorough: bool) -> Estimate:
        assert isinstance(look.sampler, Editor)
        change = look.sampler.change(self._sources(len(look.pool), look.seed), look.pool)
        self.limit = self.limit or ROOM * change
        # The margin keeps the limit on inputs that the model has not seen.
        degraded = look.fine_tuned and change > 0.98 * self.limit
        return replace(estimate, degraded=degraded, critic_helps=True)


def fit_editor(edit: Editing, method: Method, job: Job) -> Model:
    values, schema = job.problem.values, job.problem.schema
    if len(values) < MIN_ROWS:
        raise InboundsError(f"Editing needs at least {MIN_ROWS} rows, not {len(values)}.")
    order = np.random.default_rng(job.seed).permutation(len(values))
    held_back, sources = np.split(values[order], [len(values) // 10])  # for the certificate alone
    reserve, state = min(method.reserve, len(held_back)), Progress()
    method = replace(method, reserve=reserve, screens=False, steps=Method.steps)
    # A table's few columns are edited well by the flow, whose matching loss keeps rows like the data.
    settles = method.settles and schema.is_image
    method = replace(method, most_rounds=4 if settles else 14)
    medium = medium_of(schema).for_edits(settles and edit.max_change is not None)

    editor = new_sampler(Editor, medium, sources, job, prototypes=1)
    if medium.gains_from_threads(editor.config):
        use_idle_cores()
    matching = Matching(editor, medium, sources, job)
    train_flow(matching, editor.flow.t0, full_stage(matching, job), method.flow_time, job)
    if rounds := method.stand_in():
        validator = EditValidator(rounds, matching, sources, job, edit.max_change, edit.exclusive)
        trainer = (EditSettlerTrainer if settles else EditFlowTrainer)(validator, matching)
        stage = Rounds(rounds, [trainer], validator, job)
        editor, state = stage.learn(editor), stage.state

    def edits(seed: int, count: int, seconds: float) -> np.ndarray:
        return editor.edit(held_back, seed)[:count]

    # An extended run is certified on the same sources, so the critic must never see their edits.
    certificate = certify(edits, method, state, job, len(held_back), Source.WITHHELD)
    return conclude(editor, sources, method, state, None, certificate, job)
