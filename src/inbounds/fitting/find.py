"""`find`: verified designs for the fewest calls. Every call is a candidate and a lesson at once."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.special import log_expit

from inbounds.checking.checker import Checker
from inbounds.checking.ledger.entries import CALLED, UNKNOWN, Source, among
from inbounds.checking.oracle import Waiting
from inbounds.data.rules import all_hold
from inbounds.errors import InboundsError, InboundsWarning, SamplingError, whole_number
from inbounds.files.storage import PathLike
from inbounds.fitting.admission import plausible_rows
from inbounds.fitting.certification import conclude
from inbounds.fitting.diagnosis import hopeless, refuse_reversed
from inbounds.fitting.distilling import distil
from inbounds.fitting.found import Found, gather
from inbounds.fitting.frugal import LEAST_ROUND, unasked, whole_batches
from inbounds.fitting.methods.frugal import Frugal
from inbounds.fitting.progress import Progress
from inbounds.fitting.proposals import Proposer
from inbounds.fitting.shaping import shape
from inbounds.fitting.stage_one import learn_flow
from inbounds.fitting.teachers import Teacher, teacher_for
from inbounds.flow.precision import single_precision
from inbounds.generator.sampler import take
from inbounds.model import Model
from inbounds.settings import Settings
from inbounds.study.job import Job, start
from inbounds.study.problem import Problem
from inbounds.training.clock import Clock
from inbounds.training.run import seed_for

GROWTH = 0.3  # a batch is this share of the calls so far, so that lessons keep up with answers
KEPT_TIME = 0.15  # of the time limit, for the model
TARGET = 0.01  # of the model that comes with the designs


@single_precision()
def find(
    data: Any,
    n: int,
    valid: Callable[..., Any] | Checker | None = None,
    *,
    simulate: Callable[..., Any] | Checker | None = None,
    rules: str | Sequence[str] = (),
    outputs: str | Sequence[str] = (),
    max_queries: int | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    device: str | torch.device | None = None,
    progress: bool = True,
    run_dir: PathLike | None = None,
    ask: PathLike | bool = False,
    tell: Any = None,
    correct: bool = False,
    batch: int | None = None,
    invalid: Any = None,
    base: Model | None = None,
    settings: Settings | None = None,
) -> Found:
    """Find `n` distinct new rows like `data` that have all passed the real check.

    The examples need not pass: they say what a plausible design looks like. If the budget or the
    time ends first, a warning says so, and the result holds what was found and the nearest misses.

    Args:
        data: A DataFrame, array or tensor of shape (n, d).
        n: How many designs.
        valid: Takes a batch like `data` and returns one boolean a row; or a `Checker`.
        simulate: Takes a batch and returns named numbers, NaN where it failed; or a `Checker`.
        rules: Limits on outputs and columns, such as "lift / drag >= 85".
        outputs: The columns of `data` that are earlier results. They cost nothing.
        max_queries: A hard cap on the rows sent to the check; by default 20·n + 1,000.

    The other arguments are those of `fit`.

    Raises:
        SamplingError: Nothing seems able to pass. Its `found` holds the nearest misses.
    """
    clock, n = Clock(time_limit), whole_number("n", n, 1)
    checks: dict[str, Any] = {
        "valid": valid,
        "simulate": simulate,
        "rules": rules,
        "ask": ask,
        "tell": tell,
    }
    problem = Problem.read(
        data,
        **checks,
        outputs=outputs,
        invalid=invalid,
        base=base,
        settings=settings,
        device=device,
        correct=correct,
        batch=batch,
        run_dir=run_dir,
    )
    if not problem.schema.columns or not problem.asks:
        raise InboundsError(
            "find takes a table, and needs simulate=, valid= or ask=. For images or for rules on "
            "columns alone, use fit, and then sample."
        )
    plan = replace(
        Frugal.plan(problem, TARGET, 20 * n + 1_000 if max_queries is None else max_queries),
        reserve=0,
    )
    with start(problem, plan.name, plan.budget, seed, clock, run_dir, progress) as job:
        training = plausible_rows(job)
        plain = learn_flow(training, plan.flow_time, job).sampler
        plain = replace(plain, filters_by_rules=bool(problem.rules))
        found = job.once(
            lambda: _search(n, teacher_for(plain, training[:0], job), training, plan, job)
        )
    if found.status == "infeasible":
        raise SamplingError(found.summary(), found.rows, found=found)
    if found.status not in ("found", "waiting"):
        warnings.warn(found.shortfall(), InboundsWarning, stacklevel=3)
    return found


def _search(n: int, teacher: Teacher, training: np.ndarray, plan: Frugal, job: Job) -> Found:
    search, state = _Search(n, teacher, job), Progress()
    try:
        state.stopped = search.run()
        if state.stopped != "found":
            job.wait_for_rows_out()
    except Waiting as waiting:
        job.hand_out(waiting.rows)
        state.stopped = "waiting"
    sampler, designs = teacher.taught(final=state.stopped != "waiting"), search.designs()
    if sampler.critic and len(designs) and state.stopped != "waiting":
        sampler = distil(shape(sampler, teacher, plan, state, job), state, job)
    if infinite := job.oracle.note_on_infinity(designs[:n]):
        job.remarks.append(infinite)
        warnings.warn(infinite, InboundsWarning, stacklevel=6)
    model = conclude(sampler, training, plan, state, None, None, job)
    return gather(designs[:n], n, state.stopped, search.cause, search.plain_rate(), model, job)


class _Search:
    def __init__(self, n: int, teacher: Teacher, job: Job) -> None:
        self.n, self.teacher, self.job, self.cause = n, teacher, job, ""

    def _new(self, rows: np.ndarray) -> np.ndarray:
        return rows[~among(rows, self.job.problem.values)]

    def designs(self) -> np.ndarray:
        problem = self.job.problem
        values, verdicts = self.job.oracle.ledger.entries(Source.ASKED, Source.UNGUIDED)
        passed = verdicts & all_hold(problem.rules, values) & ~among(values, problem.invalid)
        return self._new(values[passed])

    def plain_rate(self) -> float | None:
        """The share of the plain flow's samples that pass: as counted, or as the critic expects."""
        verdicts, sampler = (
            self.job.oracle.ledger.entries(Source.UNGUIDED)[1],
            self.teacher.taught(),
        )
        if not sampler.limits or sampler.critic is None or verdicts.sum() >= 30:
            return float(verdicts.mean()) if verdicts.any() else None
        proposer = Proposer(sampler, lambda rows: log_expit(sampler.score(rows)), self.job.seed)
        return float(np.exp(proposer.draw(1_000 if verdicts.any() else 300).log_mean))

    def run(self) -> str:
        """Returns why it stopped."""
        job, oracle = self.job, self.job.oracle
        if oracle.checker and not oracle.specification and not oracle.ledger.calls:
            examples = np.random.default_rng(job.seed).permutation(job.problem.values)
            examples = examples[oracle.ledger.states(examples) == UNKNOWN]
            if len(examples := examples[all_hold(oracle.rules, examples)]):
                refuse_reversed(examples, job)
        idle = 0
        while (missing := self.n - len(self.designs())) > 0:
            seconds = (
                job.clock.left() - KEPT_TIME * job.clock.limit if job.clock.limited else np.inf
            )
            if not oracle.remaining or seconds <= 0 or oracle.affordable(seconds) < 1:
                return "time" if oracle.remaining else "queries"
            before, (rows, source) = oracle.ledger.calls, self._propose(missing, idle)
            if self.cause:
                return "infeasible"
            oracle.states(rows, seconds, source)
            if (idle := (idle + 1) * (oracle.ledger.calls == before)) > 3:
                return "exhausted"
            job.say(
                f"Found {min(self.n, len(self.designs())):,} of {self.n:,} in {oracle.ledger.calls:,} calls."
            )
        return "found"

    def _propose(self, missing: int, idle: int) -> tuple[np.ndarray, Source]:
        job, sampler, answers = self.job, self.teacher.taught(), self.teacher.answers
        seed = seed_for(job.seed, "find", answers, idle)
        most = whole_batches(
            max(LEAST_ROUND * (1 + bool(sampler.limits)), int(GROWTH * answers)), job
        )
        if sampler.critic is None:
            self.cause, verdicts = hopeless(None, job), job.oracle.ledger.entries(*CALLED)[1]
            rows, source = take(sampler.stream(seed), 4**idle * max(2 * most, 256)), Source.UNGUIDED
            rows = unasked(self._new(rows), job)
            chances = np.full(len(rows), (verdicts.sum() + 1) / (len(verdicts) + 1))
        else:
            greed = self.teacher.greed / 4**idle
            proposer = Proposer(sampler, lambda rows: greed * log_expit(sampler.score(rows)), seed)
            tilted, source = proposer.draw(4**idle * (most + most // 4)), Source.ASKED
            self.cause = hopeless(tilted.log_weights / greed, job)
            rows = unasked(self._new(tilted.values), job)
            chances = np.exp(log_expit(sampler.score(rows)))
        # No more than should be enough; but a batch that goes out costs a whole trip, so it is full.
        enough = (
            int(
                np.searchsorted(
                    np.cumsum(chances), missing + job.problem.elsewhere * 2 * missing**0.5
                )
            )
            + 1
        )
        return rows[: min(most, -(-enough // job.oracle.slots) * job.oracle.slots)], source
