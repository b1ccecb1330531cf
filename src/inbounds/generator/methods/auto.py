"""`auto`: screen first, and fine-tune the flow by the best signal at hand if that is not enough."""

from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.methods.critic import CriticSignal, WithCritic
from inbounds.generator.methods.fm_dd import DistanceSignal
from inbounds.generator.methods.fm_re import FmRe, ScoreSignal
from inbounds.generator.methods.method import HOPELESS, WASTEFUL, Method, Signal

CRITIC_TRIAL = 2  # rounds before a critic that explains little gives way to exploration
DISTANCE_QUERIES = 100_000  # a distance that is also the checker needs these for its gradients


class Auto(WithCritic):
    name = "auto"

    def stage_two(self) -> Method:
        if self.problem.checker:
            return self
        # Rules are exact and free, so there is no critic to learn, only sampling to keep quick.
        return FmRe(
            self.problem,
            WASTEFUL if self.screens else self.target,
            self.budget,
            self.reserve,
            False,
            self.most_rounds,
        )

    def signal(self, state: Progress, best: Estimate) -> type[Signal] | None:
        # The screen changes the samples least, so it has the first half of the rounds to itself.
        early = self.screens and state.round < self.rounds // 2 and best.unscreened < HOPELESS
        content = best.rate <= self.enough and best.unscreened <= WASTEFUL
        if early or content or not self.may_fine_tune(state):
            return None
        if self.problem.distance and (self.problem.valid or self.budget > DISTANCE_QUERIES):
            return DistanceSignal
        return CriticSignal if best.critic_helps or state.round < CRITIC_TRIAL else ScoreSignal

    def improves(self, best: Estimate, fine_tuned: Estimate) -> bool:
        if not self.screens:
            return super().improves(best, fine_tuned)
        quicker = fine_tuned.rate <= self.enough and fine_tuned.unscreened < best.unscreened
        return quicker or fine_tuned.rate < 0.9 * best.rate
