"""Training an editor, with its edits held just under their limit."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.generator.editing.editor import Editor
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.fitting.validation import Validator
from inbounds.generator.methods.method import Signal
from inbounds.generator.penalties.objective import Objective
from inbounds.generator.plain_flow import Matching
from inbounds.generator.sampler import Sampler
from inbounds.generator.trainers.fine_tuning import FlowTrainer
from inbounds.generator.trainers.settling import SettlerTrainer

ANCHOR = 4  # the pull of an edit towards its source


@dataclass
class WeightController:
    """Moves the level at every step, to hold the change just under its limit."""

    level: float = 1.0

    def adjust(self, change: float, limit: float, enough: bool) -> float:
        """The next step's level. `enough` says that few edits still fail."""
        room = float(np.clip(1 - change / (0.94 * limit), -1, -0.2 if enough else 0.6))
        # As more edits pass, the level must keep rising; a slow drift would leave the limit unused.
        drift = 0.16 * np.clip(room, -0.05 if enough else -0.25, 0.15)
        self.level = float(np.clip(self.level * np.exp(drift), 1e-3, 1e4))
        return self.level * float(np.exp(2 * room))


class Sources:
    """What both trainers of an editor share: its inputs, and a level that holds edits at the limit."""

    def __init__(self, validator: Validator) -> None:
        self._validator = validator
        self._rows = validator.valid_rows
        self.controller = WeightController()

    @property
    def limit(self) -> float | None:
        return self._validator.limit

    def draw(self, editor: Sampler, count: int) -> Tensor:
        """The states at t₀ of new sources."""
        real = self._validator.real
        self._rows = real[torch.randint(len(real), (count,)).numpy()]
        return editor.start(count, torch.default_generator, self._rows)[0]

    def points(self, editor: Sampler) -> Tensor:
        """The latest sources in model space."""
        return editor.encoding.encode(torch.tensor(self._rows), torch.default_generator).to(
            editor.device
        )

    def level(self, signal: Signal, ends: Tensor, failed: Tensor) -> float:
        """The next level, given how the edits of the latest sources ended."""
        editor = signal.sampler
        assert isinstance(editor, Editor)
        assert self.limit
        enough = signal.exact and float(failed.float().mean()) < signal.method.aim
        return self.controller.adjust(
            editor.change(self._rows, editor.decode(ends)), self.limit, enough
        )


class EditSettlerTrainer(SettlerTrainer):
    """The settler makes the edits; the flow before it is left as it is."""

    def __init__(self, validator: Validator, matching: Matching) -> None:
        super().__init__(validator.method, matching, validator.job)
        self._sources, self._editor = Sources(validator), matching.sampler
        self._sources.controller.level = self.medium.settling.level

    def due(self, state: Progress, best: Estimate, signal: type[Signal]) -> bool:
        return True

    def grow(self, sampler: Sampler, count: int, seconds: float) -> None:
        """An edit's start costs little, so none are kept."""
        self._editor = sampler

    @torch.no_grad()
    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        editor = self._editor
        return editor.flow.finish(self._sources.draw(editor, count)), self._sources.points(editor)

    def review(self, ends: Tensor, failed: Tensor, signal: Signal, level: float) -> float:
        return self._sources.level(signal, ends, failed)


class EditFlowTrainer(FlowTrainer):
    """Pulls edits to their sources, and moves λ at every step to hold them at the limit."""

    def __init__(self, validator: Validator, matching: Matching) -> None:
        super().__init__(validator.method, matching, validator.job)
        self._sources, self._editor = Sources(validator), matching.sampler

    def grow(self, sampler: Sampler, count: int, seconds: float) -> None:
        """An edit's start costs nothing, so none are kept."""
        self._editor = sampler

    def draw(self, count: int) -> Tensor:
        return self._sources.draw(self._editor, count)

    def loss(
        self, objective: Objective, signal: Signal, late: nn.Module, count: int, weight: float
    ) -> Tensor:
        editor, start, limit = self._editor, self.draw(count), self._sources.limit
        net, t0 = editor.flow.field(late), editor.flow.t0
        if self.method.fixed_weight or not limit:
            return objective(net, start) + self.matching(late, t0)
        matching = self.matching(late, t0)
        objective.anchor(self._sources.points(editor), ANCHOR * signal.move_cost)
        loss = matching + objective(net, start)
        objective.weight = signal.weight(
            self._sources.level(signal, objective.ends[:count], objective.failed)
        )
        return loss

    def weight(self, signal: Signal, level: float) -> float:
        return super().weight(signal, self._sources.controller.level)
