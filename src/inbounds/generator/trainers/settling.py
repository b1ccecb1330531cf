"""Training the settler, by the same gradients as the late flow.

Its loss is the length of each move, plus the level times the signal's penalty at the end of it.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.generator.fitting.progress import Estimate, Progress, SettlerProgress
from inbounds.generator.methods.critic import CriticSignal
from inbounds.generator.methods.method import Signal
from inbounds.generator.sampler import S, Sampler
from inbounds.generator.trainers.fine_tuning import START_STATES_TIME, Trainer
from inbounds.generator.trainers.replay import Replay
from inbounds.generator.trainers.weights import WeightSearch
from inbounds.training import loop
from inbounds.training.run import seed_for, seeded

TRIAL, STALLED = 2, 0.7  # a settler has stalled if after so many rounds so much still fails
TYPICAL_CELLS = 1_000_000
REUSE = 16  # a long round makes a new start for every so many that it draws


class SettlerTrainer(Trainer):
    """The flow is frozen, and its end states are the starts."""

    tools, _round = ("settler",), 0

    def due(self, state: Progress, best: Estimate, signal: type[Signal]) -> bool:
        """The flow goes first, and on while many samples fail, since it keeps them like the data.

        It also gets the rounds back if the settler cannot find the way in.
        """
        if not (turn := state.settling):
            # Exploration does not find the way in from far, so it has to bisect the level instead.
            cornered = state.search.too_high is not None and not signal.explores
            tried = bool(state.search.kept or state.search.too_high)
            return tried and (cornered or best.rate <= self.medium.settling.near)
        if turn.rounds == TRIAL and best.rate > max(STALLED * turn.began, self.method.target):
            turn.stalled = True
        return not turn.stalled

    def search(self, state: Progress) -> WeightSearch:
        assert state.settling
        return state.settling.search

    def begin(
        self, sampler: S, state: Progress, best: Estimate, signal: type[Signal]
    ) -> tuple[S, float]:
        plan = self.medium.settling
        turn = state.settling = state.settling or SettlerProgress(best.rate)
        self._round, turn.rounds, search = turn.rounds, turn.rounds + 1, turn.search
        if search.too_high is None:  # gently, since a high level empties the edge
            level = search.kept * float(np.clip((best.rate / self.method.aim) ** 0.3, 1, plan.rise))
        else:
            level = search.next_level(1, plan.level)
        # While its gate is still soft, each further pass would move valid samples again.
        passes = min(1 + self._round // 2, plan.explored_passes if signal.explores else plan.passes)
        return replace(self._with_settler(sampler), passes=passes), level or plan.level

    def _with_settler(self, sampler: S) -> S:
        if sampler.settler:
            return sampler
        states = self.matching.states
        with seeded(seed_for(self.job.seed, "settler")):
            settler = sampler.new_settler()
        settler.prepare(sampler.seen(states[:: math.ceil(states.numel() / TYPICAL_CELLS)]))
        return replace(sampler, settler=settler.to(sampler.device))

    def sizes(self, signal: Signal, queries: int) -> tuple[int, int, int]:
        """The steps of this round, the starts of each step, and the repeats of the signal's calls."""
        plan, queries = self.medium.settling, int(queries / 1.2) if signal.explores else queries
        steps, batch = self.effort(
            plan.steps, min(plan.batch, signal.batch(self.medium)), signal, queries
        )
        calls = max(1, steps * batch * signal.calls())
        repeats = int(self.method.training_share * queries) // calls if signal.explores else 1
        if not self.job.problem.settings.constraint_steps:
            steps = int(steps * np.clip(repeats / plan.pairs, 1, plan.stretch))
        return steps, batch, int(np.clip(repeats, 1, plan.pairs))

    def grow(self, sampler: Sampler, count: int, seconds: float) -> None:
        self.start_states.grow(sampler, self.job.share(count), seconds, sampler.flow.finish)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Starts, and the states that their moves are measured from."""
        start = self.start_states.draw(count)
        return start, start

    def review(self, ends: Tensor, failed: Tensor, signal: Signal, level: float) -> float:
        """Take note of how a step's moves ended, and give the level to weigh them with."""
        self.start_states.report(failed)
        return level

    def _replay(self, signal: Signal, steps: int, batch: int, queries: int) -> Replay | None:
        """None unless the medium needs one, the critic is the signal, and there are calls for it."""
        each_step = int(self.method.training_share * queries) // (steps * self.job.group.size)
        if not (self.medium.settling.replayed and isinstance(signal, CriticSignal) and each_step):
            return None
        return Replay(signal.sampler, min(batch, each_step), self.method.reserve, self.job)

    def loss(
        self, signal: Signal, level: float, count: int, repeats: int, replay: Replay | None
    ) -> Tensor:
        if replay:
            replay.critic.eval()
        sampler, plan, (start, origin) = signal.sampler, self.medium.settling, self.draw(count)
        ends = start + sampler.settling(start, torch.ones(count))
        reached = sampler.encoding.confined(ends.detach())
        sigma = max(plan.fine, plan.coarse / 2 ** (self._round + 1))
        slope, failed = signal.slope(reached.clone(), sigma, repeats)
        # What is already past the end of its range is not pushed further.
        slope = slope.nan_to_num(0, 0, 0) * ((ends.detach() - reached) * slope >= 0)
        level = self.review(reached, failed, signal, level)
        lengths = ((ends - origin).flatten(1).square().sum(1) + plan.tiny**2).sqrt()
        pushed = (slope * (ends - ends.detach())).flatten(1).sum(1)
        loss = plan.tiny * (lengths + level * pushed).mean()
        return loss + replay.loss(reached) if replay else loss

    def fine_tune(
        self, signal: Signal, level: float, best: Estimate, queries: int, seconds: float, part: int
    ) -> int:
        job, plan = self.job, self.medium.settling
        steps, batch, repeats = self.sizes(signal, queries)
        spare = job.oracle.spare(0)
        if steps:
            start_states = np.clip(plan.start_states, steps * batch // REUSE, steps * batch)
            self.grow(signal.sampler, int(start_states), START_STATES_TIME * seconds)
            settler, replay = signal.sampler.settler, self._replay(signal, steps, batch, queries)
            assert settler
            loop.train(
                nn.ModuleList([settler, replay.critic]) if replay else settler,
                lambda: self.loss(signal, level, job.share(batch), repeats, replay),
                job,
                "settler",
                steps,
                plan.rate * plan.fading ** min(self._round, 7),
                seconds=(1 - START_STATES_TIME) * seconds,
                part=part,
            )
        return min(spare - job.oracle.spare(0), int(self.method.training_share * queries))
