"""Stage two: learn the constraint, in rounds that each leave a usable model.

A round teaches the critic the answers so far, presses the flow if the plan calls for it, surveys
the result with fresh queries, and keeps it or goes back.
"""

import copy
import math
from dataclasses import asdict, dataclass, field
from functools import partial

from inbounds.checking.oracle import Oracle
from inbounds.critics.verdicts import Critic
from inbounds.evaluation.certificate import percent
from inbounds.fitting.constraint_training import Presser
from inbounds.fitting.methods.method import Finding, Plan, Progress
from inbounds.fitting.teaching import new_critic, teach
from inbounds.fitting.validation import Surveyor
from inbounds.generator.file import constraint_state, restore_constraint
from inbounds.generator.sampler import Sampler
from inbounds.training.run import Run, seed_for

CERTIFICATE_TIME = 0.2  # of the time limit


@dataclass
class StageTwo:
    plan: Plan
    sampler: Sampler
    oracle: Oracle
    surveyor: Surveyor
    presser: Presser
    run: Run
    state: Progress = field(default_factory=Progress)
    _learner: Critic | None = None  # the critic that has learned most, kept or not

    def learn(self) -> Progress:
        run, sampler = self.run, self.sampler
        if not self._resume() and self.plan.has_critic:
            exclusive = bool(self.surveyor.edit and self.surveyor.edit.exclusive)
            sampler.critic = new_critic(sampler, self.surveyor.real, exclusive, run)
        took = 0.0
        while not self.state.stopped:
            began = run.clock.elapsed()
            queries, seconds = run.team.decide(partial(self._allowance, took))
            if queries:
                self._round(queries, seconds)
            else:
                self.state.stopped = "queries" if seconds else "time"
            took, self.state.spare = run.clock.elapsed() - began, int(self.oracle.remaining)
            self._save()
        if not self.state.taught:
            sampler.critic = None
        return self.state

    def _save(self) -> None:
        model, tensors = constraint_state(self.sampler)
        header = {
            "goal": [self.plan.target, self.plan.budget],
            "progress": asdict(self.state),
            "curves": self.run.curves,
            "max_change": self.surveyor.max_change,
            "model": model,
        }
        self.run.folder.save("constraint", header, tensors)

    def _resume(self) -> bool:
        run, plan = self.run, self.plan
        if not (saved := run.team.decide(lambda: run.folder.load("constraint"))):
            return False
        header, tensors = saved
        state = self.state = Progress.from_json(header["progress"])
        run.curves, self.surveyor.max_change = header["curves"], header["max_change"]
        restore_constraint(self.sampler, header["model"], tensors)
        run.say(f"Resuming the constraint after round {state.done}.")
        state.round = min(state.round, plan.rounds - 1)
        wants_more = state.stopped == "time" or header["goal"] != [plan.target, plan.budget]
        if wants_more and run.team.decide(lambda: self.oracle.remaining > plan.reserve):
            state.stopped, state.round = "", min(state.round, plan.rounds // 2)
        return True

    def _allowance(self, last_round: float) -> tuple[int, float]:
        """This round's queries and seconds: an even share of what the certificate does not need."""
        clock, rounds_left = self.run.clock, self.plan.rounds - self.state.round
        spare = (
            clock.left() - CERTIFICATE_TIME * clock.limit if clock.limit < math.inf else math.inf
        )
        seconds = spare / max(1, min(rounds_left, spare / 2))
        share = math.ceil(max(0, self.oracle.remaining - self.plan.reserve) / rounds_left)
        affordable = self.oracle.affordable(0.5 * seconds)
        if spare <= 0.7 * last_round or affordable < min(1, share):
            return 0, 0.0
        return int(min(share, affordable)), seconds

    def _round(self, queries: int, seconds: float) -> None:
        plan, state, sampler, run = self.plan, self.state, self.sampler, self.run
        before = copy.deepcopy(constraint_state(sampler))
        taught_before, sampler.critic = state.taught, self._learner or sampler.critic
        if sampler.critic and state.finding:
            valid_rows = self.surveyor.real[: 0 if plan.editing else None]
            state.taught = teach(
                sampler, self.oracle.ledger, valid_rows, run, 0.25 * seconds, state.done
            )
        signal, level = plan.signal(state), state.pressure.kept
        if signal and state.finding:
            level = state.pressure.next_level(
                state.finding.rate / plan.aim, 0.1 if signal == "score" else 0.3
            )
            queries -= self.presser.press(
                signal, level, queries, 0.4 * seconds, state, self.surveyor.max_change
            )
        finding = run.team.decide(lambda: self._survey(queries, (0.4 if signal else 0.7) * seconds))
        self.surveyor.max_change = run.team.decide(lambda: self.surveyor.max_change)
        if sampler.critic:
            run.team.copy_from_leader(sampler.critic)
        state.round, state.done = state.round + 1, state.done + 1
        if finding and (not signal or plan.keeps(state.finding or finding, finding)):
            state.finding, state.pressure.kept, sampler.threshold = (
                finding,
                level,
                finding.threshold,
            )
            state.signals += [signal] if signal and signal not in state.signals else []
            run.curves.setdefault("violations", []).append(finding.rate)
            run.say(f"Round {state.done}: an estimated {percent(finding.rate)} of samples fail.")
        else:
            # A threshold belongs to the critic that it was set for, so that one comes back too.
            self._learner, state.taught = sampler.critic, taught_before
            restore_constraint(sampler, *before)
            state.pressure.harmful = level if finding else state.pressure.harmful
        state.stopped = run.team.decide(lambda: self._verdict(finding))

    def _survey(self, queries: int, seconds: float) -> Finding | None:
        count = int(min(queries, self.oracle.remaining - self.plan.reserve))
        seed = seed_for(self.run.seed, "survey", self.state.done)
        return self.surveyor.survey(count, seed, seconds, self.state) if count > 0 else None

    def _verdict(self, latest: Finding | None) -> str:
        unspent = self.oracle.remaining - self.plan.reserve > 0.2 * self.plan.budget
        hurried = unspent and self.run.clock.limit < math.inf
        if latest is None:
            return "time" if hurried else "queries"
        nothing_fails = bool(self.oracle.checker and self.oracle.ledger.entries()[1].all())
        reason = self.plan.verdict(self.state, nothing_fails)
        return "time" if hurried and reason in ("queries", "fidelity") else reason
