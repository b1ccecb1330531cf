"""Stage two: learn the constraint, in rounds that each leave a usable model.

A round makes a candidate: it trains a copy of the critic on the answers so far, fine-tunes a copy of
the flow if the method calls for it, and measures the result with fresh queries. The candidate is
then kept or dropped.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import partial

from inbounds.asking.job import Job
from inbounds.generator.evaluation.certificate import percent
from inbounds.generator.file import constraint_state, with_constraint
from inbounds.generator.fitting.progress import Estimate, Progress
from inbounds.generator.fitting.validation import Validator
from inbounds.generator.methods.method import Method
from inbounds.generator.sampler import S, Sampler
from inbounds.generator.trainers.fine_tuning import Trainer
from inbounds.surrogates.verdicts.critic import Critic
from inbounds.training.run import seed_for

CERTIFICATE_TIME = 0.05, 0.2  # of the time limit, at least and at most
CERTIFICATE_MARGIN = 4  # times the seconds that its first look should take
CRITIC_TIME, FINE_TUNING_TIME, MEASURING_TIME = 0.25, 0.4, 0.4  # of a round's time
FURTHER_ROUNDS = 2  # at a time, since the last round before a screen trains no flow
UNSPENT = 0.2  # a run that leaves more of its budget than this was stopped by the clock
AMPLE = 0.3  # and one with no clock that leaves this much was not short of queries


@dataclass
class Rounds:
    method: Method
    trainers: list[Trainer]  # the first that is due has the round
    validator: Validator
    job: Job
    state: Progress = field(default_factory=Progress)
    _seconds_a_sample: float = field(default=math.inf, init=False)  # to draw and to check one

    def learn(self, sampler: S) -> S:
        job, took = self.job, 0.0
        best = latest = self._resume(sampler) or self.validator.with_new_critic(sampler)
        while not self.state.stopped:
            began = job.clock.elapsed()
            queries, seconds = job.once(partial(self._allowance, took))
            if queries:
                # The critic goes on learning even where its flow was dropped.
                latest = replace(best, surrogate=latest.surrogate).fork()
                best = self._round(latest, queries, seconds) or best
            else:
                self.state.stopped = "queries" if seconds else "time"
            took = job.clock.elapsed() - began
            self._save(best)
        return best if self.state.critic_ready else replace(best, surrogate=None)

    def _save(self, sampler: Sampler) -> None:
        model, tensors = constraint_state(sampler)
        header = {
            "goal": [self.method.target, self.method.budget],
            "progress": asdict(self.state),
            "curves": self.job.curves,
            "max_change": self.validator.limit,
            "model": model,
        }
        self.job.checkpoints.save("constraint", header, tensors)

    def _resume(self, sampler: S) -> S | None:
        job, method = self.job, self.method
        if not (saved := job.load("constraint")):
            return None
        header, tensors = saved
        state = self.state = Progress.from_json(header["progress"])
        job.curves, self.validator.limit = header["curves"], header["max_change"]
        job.say(f"Resuming the constraint after round {state.done}.")
        state.round = min(state.round, method.rounds - 1)
        wants_more = state.stopped == "time" or header["goal"] != [method.target, method.budget]
        if wants_more and job.oracle.spare(method.reserve) > 0:
            state.stopped, state.round = "", min(state.round, method.rounds // 2)
        return with_constraint(sampler, header["model"], tensors)

    def _seconds_for_certificate(self) -> float:
        least, most = (share * self.job.clock.limit for share in CERTIFICATE_TIME)
        if self.job.problem.settings.distil:  # which shares that time
            return most
        count = self.method.certificate_sizes(int(self.job.oracle.remaining))[0]
        return max(least, min(most, CERTIFICATE_MARGIN * max(1, count) * self._seconds_a_sample))

    def _allowance(self, last_round: float) -> tuple[int, float]:
        """This round's queries and seconds: an even share of what the certificate does not need."""
        clock, oracle = self.job.clock, self.job.oracle
        rounds_left = self.method.rounds - self.state.round
        spare = clock.left() - self._seconds_for_certificate() if clock.limited else math.inf
        seconds = spare / max(1, min(rounds_left, spare / 2))
        share = math.ceil(max(0, oracle.spare(self.method.reserve)) / rounds_left)
        affordable = oracle.affordable(0.5 * seconds)
        if spare <= 0.7 * last_round or affordable < min(1, share):  # no time for another round
            return 0, 0.0
        return int(min(share, affordable)), seconds

    def _round(self, candidate: S, queries: int, seconds: float) -> S | None:
        """The trained `candidate`, if it is to be kept."""
        method, job, state, best = self.method, self.job, self.state, self.state.best
        trial, search, signal, used = replace(state), state.search, None, []
        level = search.kept
        if best:
            trial.critic_ready = self.validator.update_critic(
                candidate, CRITIC_TIME * seconds, state.done
            )
            if not job.once(self._nothing_fails) and (signal := method.signal(trial, best)):
                trainer = next(each for each in self.trainers if each.due(state, best, signal))
                candidate, level = trainer.begin(candidate, state, best, signal)
                search, used = trainer.search(state), [signal.name, *trainer.tools]
                arguments = signal(candidate, method, job), level, best, queries
                queries -= trainer.fine_tune(*arguments, FINE_TUNING_TIME * seconds, state.done)
        seconds *= MEASURING_TIME if signal else 0.7
        found, self.validator.limit = job.once(
            lambda: (self._measure(candidate, queries, seconds, trial), self.validator.limit)
        )
        if isinstance(candidate.surrogate, Critic):
            job.group.copy_from_leader(candidate.surrogate)
        state.round, state.done, kept = state.round + 1, state.done + 1, None
        if found and (not signal or method.keeps(best or found, found)):
            state.best, search.kept, state.critic_ready = found, level, trial.critic_ready
            state.signals += [name for name in used if name not in state.signals]
            job.curves.setdefault("violations", []).append(found.rate)
            job.say(f"Round {state.done}: an estimated {percent(found.rate)} of samples fail.")
            kept = replace(candidate, threshold=found.threshold)
        elif found:
            search.too_high = level
        if state.best:
            state.rates.append(state.best.rate)
        if job.once(self._deserves_more):
            state.round -= FURTHER_ROUNDS
        state.stopped = job.once(lambda: self._verdict(state.best if found else None))
        return kept

    def _deserves_more(self) -> bool:
        """Whether the planned rounds are over, short of the target, with progress and calls left."""
        method, state, oracle = self.method, self.state, self.job.oracle
        is_fixed = method.fixed_weight or method.problem.settings.constraint_steps
        if is_fixed or not state.best or state.round < method.rounds:
            return False
        has_calls = oracle.spare(method.reserve) >= oracle.trials.own_calls / state.done
        return state.best.rate > method.target and state.improving and has_calls

    def _measure(
        self, candidate: Sampler, queries: int, seconds: float, state: Progress
    ) -> Estimate | None:
        clock, oracle = self.job.clock, self.job.oracle
        if (count := min(queries, oracle.spare(self.method.reserve))) <= 0:
            return None
        seed = seed_for(self.job.seed, "survey", state.done)
        began, calls_before = clock.elapsed(), oracle.trials.calls
        found = self.validator.measure(candidate, count, seed, seconds, state)
        if asked := oracle.trials.calls - calls_before:
            self._seconds_a_sample = (clock.elapsed() - began) / asked
        return found

    def _nothing_fails(self) -> bool:
        return bool(self.job.oracle.checker and self.job.trials.all_passed())

    def _verdict(self, best: Estimate | None) -> str:
        oracle, method, reason = self.job.oracle, self.method, "queries"
        if best:
            reason = method.verdict(self.state, best, self._nothing_fails())
        unspent = oracle.spare(method.reserve) / max(1, method.budget)
        if self.job.clock.limited and unspent > UNSPENT and reason in ("queries", "fidelity"):
            return "time"
        return "steps" if reason == "queries" and unspent > AMPLE and best else reason
