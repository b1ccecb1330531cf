"""Editing: learn to change given rows so that they pass, from the same parts as generating."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.checking.ledger import Source
from inbounds.errors import InboundsError
from inbounds.fitting.admission import MIN_ROWS
from inbounds.fitting.certification import certify, conclude
from inbounds.fitting.constraint_training import ConstraintTrainer
from inbounds.fitting.job import Job
from inbounds.fitting.methods.method import Method, Signal
from inbounds.fitting.progress import Estimate, Progress
from inbounds.fitting.stage_one import Matching, new_sampler, train_flow
from inbounds.fitting.stage_two import StageTwo
from inbounds.fitting.validation import Look, Validator
from inbounds.fitting.weights import WeightController
from inbounds.generator.media import medium_of
from inbounds.generator.sampler import Editor, Sampler
from inbounds.model import Model
from inbounds.objectives.objective import Objective
from inbounds.settings import Editing

ANCHOR = 4  # the pull of an edit towards its source
ROOM = 3  # without a limit of the user's, edits may be this many times the plain flow's


class EditValidator(Validator):
    """`real` are the sources, and the harm is a change beyond the `limit`."""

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
        harmed = look.pressed and change > 0.98 * self.limit
        return replace(estimate, harmed=harmed, critic_helps=True)


class EditTrainer(ConstraintTrainer):
    """Pulls edits to their sources, and moves λ at every step to hold them at the limit."""

    def __init__(self, editor: Editor, validator: Validator, matching: Matching) -> None:
        super().__init__(validator.method, matching, validator.job)
        self._editor, self._validator, self._sources = editor, validator, validator.valid_rows
        self._controller = WeightController()

    def grow(self, count: int, seconds: float) -> None:
        """An edit's start costs nothing, so none are kept."""

    def draw(self, count: int) -> Tensor:
        real = self._validator.real
        self._sources = real[torch.randint(len(real), (count,)).numpy()]
        return self._editor.start(count, torch.default_generator, self._sources)[0]

    def loss(
        self, objective: Objective, signal: Signal, late: nn.Module, count: int, weight: float
    ) -> Tensor:
        editor, start, limit = self._editor, self.draw(count), self._validator.limit
        net, t0 = editor.flow.field(late), editor.flow.t0
        if self.method.fixed_weight or not limit:
            return objective(net, start) + self.matching(late, t0)
        matching = self.matching(late, t0)
        points = editor.encoding.encode(torch.tensor(self._sources), torch.default_generator)
        objective.anchor(points.to(start), ANCHOR * signal.move_cost)
        loss = matching + objective(net, start)
        change = editor.change(self._sources, editor.decode(objective.ends[:count]))
        enough = signal.exact and float(objective.failed.float().mean()) < self.method.aim
        objective.weight = signal.weight(self._controller.adjust(change, limit, enough))
        return loss

    def weight(self, signal: Signal, level: float) -> float:
        return super().weight(signal, self._controller.level)


def fit_editor(edit: Editing, method: Method, job: Job) -> Model:
    values, medium = job.problem.values, medium_of(job.problem.schema).for_edits()
    if len(values) < MIN_ROWS:
        raise InboundsError(f"Editing needs at least {MIN_ROWS} rows, not {len(values)}.")
    order = np.random.default_rng(job.seed).permutation(len(values))
    held_back, sources = np.split(values[order], [len(values) // 10])  # for the certificate alone
    reserve, state = min(method.reserve, len(held_back)), Progress()
    method = replace(method, reserve=reserve, screens=False, most_rounds=14, steps=Method.steps)

    editor = new_sampler(Editor, medium, sources, job, prototypes=1)
    matching = Matching(editor, medium, sources, job)
    train_flow(matching, editor.flow.t0, method.flow_time, job)
    if rounds := method.stand_in():
        validator = EditValidator(rounds, matching, sources, job, edit.max_change, edit.exclusive)
        stage = StageTwo(rounds, EditTrainer(editor, validator, matching), validator, job)
        editor, state = stage.learn(editor), stage.state

    def edits(seed: int, count: int, seconds: float) -> np.ndarray:
        return editor.edit(held_back, seed)[:count]

    # An extended run is certified on the same sources, so the critic must never see their edits.
    certificate = certify(edits, method, state, job, len(held_back), Source.WITHHELD)
    return conclude(editor, sources, method, state, None, certificate, job)
