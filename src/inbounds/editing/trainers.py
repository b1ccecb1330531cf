"""Training an editor, with its edits held just under their limit."""

from collections import deque

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.fitting.methods.critic import CriticSignal
from inbounds.fitting.methods.method import Signal
from inbounds.fitting.progress import Estimate, Progress
from inbounds.fitting.trainers.fine_tuning import FlowTrainer
from inbounds.fitting.trainers.settling import SettlerTrainer
from inbounds.fitting.trainers.weights import WeightController
from inbounds.fitting.validation import Validator
from inbounds.generator.sampler import Editor, Sampler
from inbounds.penalties.objective import Objective
from inbounds.study.plain_flow import Matching
from inbounds.surrogates.verdicts.critic import Critic

ANCHOR = 4  # the pull of an edit towards its source
REPLAYED = 7_000  # of the latest answers, for a critic that learns along


class Sources:
    """What both trainers of an editor share: its inputs, and a level that holds edits at the limit."""

    def __init__(self, validator: Validator) -> None:
        self._validator, self._rows, self.controller = (
            validator,
            validator.valid_rows,
            WeightController(),
        )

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
    """The settler makes the edits; the flow before it is left as it is.

    Edits soon find what fools the critic and not the checker, so the critic learns at every step.
    """

    def __init__(self, validator: Validator, matching: Matching) -> None:
        super().__init__(validator.method, matching, validator.job)
        self._sources, self._editor = Sources(validator), matching.sampler
        self._asking, self._latest = 0, validator.valid_rows
        self._answers: deque[tuple[np.ndarray, bool]] = deque()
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
        self._latest = signal.sampler.decode(ends)
        return self._sources.level(signal, ends, failed)

    def trained(self, sampler: Sampler) -> nn.Module:
        settler = super().trained(sampler)
        if self._asking and isinstance(sampler.surrogate, Critic):
            return nn.ModuleList([settler, sampler.surrogate])
        return settler

    def _critic_loss(self, editor: Sampler, critic: Critic) -> Tensor:
        asked, job = self._latest[: self._asking], self.job
        verdicts = job.oracle.judge_all(asked, self.method.reserve, job.clock.left())
        self._answers.extend(zip(asked, verdicts, strict=True))
        picks = torch.randint(len(self._answers), (max(2, job.share(self.medium.critic.batch)),))
        rows, truth = map(np.array, zip(*(self._answers[i] for i in picks.tolist()), strict=True))
        return critic.train().loss(editor.features(rows), torch.tensor(truth, device=job.device))

    def loss(self, signal: Signal, level: float, count: int, repeats: int) -> Tensor:
        if not self._asking or not isinstance(critic := signal.sampler.surrogate, Critic):
            return super().loss(signal, level, count, repeats)
        critic.eval()
        return super().loss(signal, level, count, repeats) + self._critic_loss(
            signal.sampler, critic
        )

    def fine_tune(
        self, signal: Signal, level: float, best: Estimate, queries: int, seconds: float, part: int
    ) -> int:
        steps, batch, _ = self.sizes(signal, queries)
        each = int(self.method.training_share * queries) // max(1, steps * self.job.group.size)
        self._asking = min(batch, each) if isinstance(signal, CriticSignal) else 0
        self._answers = deque(zip(*self.job.oracle.latest(REPLAYED), strict=True), 2 * REPLAYED)
        return super().fine_tune(signal, level, best, queries, seconds, part)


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
