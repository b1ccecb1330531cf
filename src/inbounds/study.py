"""The study: one problem, every call that has been paid for, and the questions that it answers."""

import contextlib
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar, Unpack

import pandas as pd
import torch
from torch import Tensor

from inbounds.asking.ending import Status
from inbounds.asking.examples import encoding_for, plausible
from inbounds.asking.job import Job, reading, start
from inbounds.asking.problem import Problem
from inbounds.asking.question import (
    Asking,
    Check,
    Description,
    Names,
    Question,
    read_aims,
    several,
)
from inbounds.asking.reading import read_designs
from inbounds.asking.store import Store
from inbounds.checking import check_designs
from inbounds.domain.domain import SpaceDomain
from inbounds.domain.given import as_mapping
from inbounds.errors import InboundsError, SamplingError, ShortfallWarning, warn, whole_number
from inbounds.files.storage import PathLike
from inbounds.generator.editing.editing import fit_editor
from inbounds.generator.fitting.generating import fit_generator
from inbounds.generator.later_model import later_model
from inbounds.generator.methods.choice import choose
from inbounds.generator.model import Model
from inbounds.generator.prior import FlowPrior
from inbounds.reports.best import Best, report_best
from inbounds.reports.found import Found, Later, report_found
from inbounds.reports.repaired import Repaired, report_repairs
from inbounds.search.diagnosis import check_sense
from inbounds.search.improvement import Improvement
from inbounds.search.learning import Learning, task_of
from inbounds.search.loop import search_for_designs
from inbounds.search.metric import Metric
from inbounds.search.nearness import Nearness
from inbounds.search.prior import EvenPrior, Prior
from inbounds.search.variety import Variety
from inbounds.settings import Editing, Settings
from inbounds.surrogates.predictor import Predictor
from inbounds.surrogates.surrogate import Effort
from inbounds.training.precision import entry_point
from inbounds.trials.history import history_table

F = TypeVar("F", bound=Found)


class Study:
    """One problem, about which you ask in turn. No question pays for a call that another has made.

    Args:
        data: A `Space`; or examples, which need not pass, as a pandas or Polars DataFrame, an array
            or a tensor: (n, d), or (n, c, h, w) for images.
        valid: Takes a batch like `data` and returns one boolean a row; or a `Checker`.
        simulate: Takes a batch and returns named numbers, NaN where it failed; or a `Checker`.
        rules: Limits on outputs and columns, such as "lift / drag >= 85".
        outputs: The columns of `data` that are earlier results. They cost nothing.
        invalid: Rows like `data` that are known to fail. They cost nothing.
        run_dir: A folder that keeps every result. Without it, they last as long as the study.
        ask: For a check that Python cannot call: stop at each batch, and write it to this file or,
            with True, only return it as `asked`. The status is then "waiting". It needs `run_dir`.
        batch: The rows in each batch that is asked about.
        max_queries: A hard cap on all the calls in the study, those of earlier days included.
        draw: `draw(design, axes)` draws one design, a Series, on Matplotlib axes, for the page.
        seed: None picks one at random.
        device: By default CUDA if there is one, else the CPU.
        progress: Show progress on standard error.
        base: A fitted model whose stage one and rules are reused. `data` may then be None.
        settings: Expert settings.

    Every question also takes `batch`, `draw`, `seed`, and these:
        calls: Its own budget. The same question, asked again, goes on with its count.
        max_queries: A cap on all the calls in the study, which it may spend up to.
        time_limit: Seconds for the whole question.
        tell: Results to take in first, as for `tell`; with `correct`.
    """

    def __init__(
        self,
        data: Any,
        valid: Check | None = None,
        *,
        simulate: Check | None = None,
        rules: Names = (),
        outputs: Names = (),
        invalid: Any = None,
        run_dir: PathLike | None = None,
        ask: PathLike | bool = False,
        batch: int | None = None,
        max_queries: int | None = None,
        draw: Callable[..., Any] | None = None,
        seed: int | None = 0,
        device: str | torch.device | None = None,
        progress: bool = True,
        base: Model | None = None,
        settings: Settings | None = None,
    ) -> None:
        self._description = Description(
            data, valid, simulate, several(rules), outputs, invalid, run_dir, ask, batch,
            max_queries, draw, seed, device, progress, base, settings,
        )  # fmt: skip
        self._store = self._scratch() if run_dir is None else Store(Path(run_dir).absolute())
        self._learned: tuple[int, Predictor | None] = -1, None  # from so many answers

    def _scratch(self) -> Store:
        folder = tempfile.mkdtemp(prefix="inbounds-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Store(Path(folder), "This study")

    def __getstate__(self) -> dict[str, Any]:
        if self._description.run_dir is None:
            raise InboundsError("A study with no run_dir cannot be saved or copied. Give it one.")
        return vars(self)

    @classmethod
    def open(cls, run_dir: PathLike) -> Self:
        """Read a run folder with no simulator, even while a run writes to it.

        It gives `trials` and `predict`, under the ranges and rules of the folder's last question.
        """
        study = cls(None, run_dir=run_dir)
        study._description, study._store.is_read_only = study._store.description(), True
        return study

    def _problem(self, question: Question, asking: Mapping[str, Any]) -> Problem:
        if odd := [name for name in asking if name not in Asking.__annotations__]:
            home = " It describes the problem, so give it to Study." * hasattr(
                self._description, odd[0]
            )
            raise TypeError(f"{question.verb}() takes no keyword {odd[0]!r}.{home}")
        shared = {name: asking[name] for name in ("batch", "draw", "seed") if name in asking}
        own = {name: value for name, value in asking.items() if name not in shared}
        description, question = replace(self._description, **shared), replace(question, **own)
        return Problem.read(description, question, self._store.manifest())

    @contextlib.contextmanager
    def _searching(self, problem: Problem, usual_calls: int) -> Iterator[Job]:
        problem.require_limits()
        size = problem.question.size
        with start(problem.to_search(), self._store, usual_calls if size is None else size) as job:
            yield job

    @staticmethod
    def _prior(job: Job) -> Prior:
        if isinstance(domain := job.problem.domain, SpaceDomain):
            return EvenPrior(domain, encoding_for(job))
        job.once(partial(check_sense, job))
        return FlowPrior(plausible(job), job)

    @staticmethod
    def _answer(job: Job, prior: Prior | None, search: Callable[[Later], F]) -> F:
        result = job.once(lambda: search(Later(partial(later_model, job, prior)))._keep(job))
        job.trials.end(result.status)
        return result

    @staticmethod
    def _checked(result: F) -> F:
        if result.status == Status.INFEASIBLE:
            raise SamplingError(result.summary(), result.rows, found=result)
        if result._falls_short:
            warn(result.shortfall(), ShortfallWarning)
        return result

    @entry_point()
    def find(
        self, n: int, *, given: Mapping[Any, Any] | None = None, **asking: Unpack[Asking]
    ) -> Found:
        """Find `n` distinct designs that have all passed the real check, and are not examples.

        If the budget, by default 20·n + 1,000 calls, or the time ends first, a warning says so, and
        the result holds what was found and the nearest misses.

        Args:
            given: Columns to fix, each at a value or within a pair of them.

        Raises:
            SamplingError: Nothing seems able to pass. Its `found` holds the nearest misses.
        """
        n = whole_number("n", n, 1)
        problem = self._problem(Question("find", f"find {n}", given=as_mapping(given)), asking)
        if not problem.schema.columns or not problem.asks:
            raise InboundsError(
                "find takes a table, and needs simulate=, valid= or ask=. For images or for rules on "
                "columns alone, use fit, and then sample."
            )
        with self._searching(problem, 20 * n + 1_000) as job:
            goal = Variety(n, prior := self._prior(job), job)
            found = self._answer(
                job,
                prior,
                lambda model: report_found(goal, search_for_designs(goal, prior.train), model),
            )
        return self._checked(found)

    @entry_point()
    def optimize(
        self,
        *,
        minimize: Names = (),
        maximize: Names = (),
        stop_at: float | Sequence[float] | None = None,
        patience: int | None = None,
        given: Mapping[Any, Any] | None = None,
        **asking: Unpack[Asking],
    ) -> Best:
        """Search for the best design that passes the real check or, with several aims, for the front.

        Unless told when to stop, it spends its whole budget, by default 200 calls. If nothing passes,
        a warning says so, and the result holds only the nearest misses. With a table, designs stay
        like it.

        Args:
            minimize: One expression of outputs and columns, or several, in the language of the rules.
            maximize: Likewise.
            stop_at: Stop once a verified design is as good as this. With several aims, one value for
                each, those to minimize first.
            patience: Stop once so many calls in a row have together gained less than 0.1 %.
            given: As for `find`.

        Raises:
            SamplingError: As for `find`.
        """
        aims = read_aims(minimize, maximize)
        words = ", ".join(
            f"{'minimize' if aim.sign > 0 else 'maximize'} {aim.text}" for aim in aims
        )
        question = Question(
            "optimize",
            f"optimize: {words}",
            aims=aims,
            stop_at=several(stop_at),
            patience=patience,
            given=as_mapping(given),
        )
        problem = self._problem(question, asking)
        if not problem.schema.columns or not problem.asks:
            raise InboundsError(
                "optimize takes a table or a Space, and needs simulate=, valid= or ask=."
            )
        with self._searching(problem, 200) as job:
            goal = Improvement(prior := self._prior(job), job)
            best = self._answer(
                job,
                prior,
                lambda model: report_best(goal, search_for_designs(goal, prior.train), model),
            )
        return self._checked(best)

    @entry_point()
    def repair(
        self,
        designs: Any,
        *,
        keep: str | Sequence[Any] = (),
        weights: Mapping[Any, float] | None = None,
        few_changes: bool = False,
        **asking: Unpack[Asking],
    ) -> Repaired:
        """For each of `designs`, find the nearest design that passes the real check.

        Distance is Euclidean, with each column's range as its unit; another category is one unit. A
        warning says if some could not be mended. With rules on columns alone, no check is needed.
        It stops when calls no longer help; the budget is by default 100, and 50 for each design.

        Args:
            designs: Rows like the data; or one design as a dict or a Series.
            keep: Columns that must not change.
            weights: For some columns, a factor on their changes; by default 1.
            few_changes: Change as few columns as can be, however far.
        """
        problem = self._problem(
            Question("repair", keep=several(keep), given=self._store.added(self._description.data)),
            asking,
        )
        if not problem.schema.columns or not problem.can_certify:
            raise InboundsError(
                "repair takes a table or a Space, and needs simulate=, valid=, ask= or rules=."
            )
        originals, labels = read_designs(designs, problem.domain)
        metric = Metric.of(problem.domain, weights, few_changes)
        details = originals.tobytes(), metric.weights.tolist(), few_changes
        question = replace(problem.question, words=f"repair {len(originals)}", details=details)
        problem = replace(problem, question=question, domain=problem.domain.around(originals))
        with self._searching(problem, 100 + 50 * len(originals)) as job:
            goal = Nearness(originals, metric, encoding_for(job), job)
            search = partial(search_for_designs, goal) if problem.asks else goal.mend_by_rules
            repaired = self._answer(
                job, None, lambda model: report_repairs(goal, labels, search(), model)
            )
        return self._checked(repaired)

    @entry_point()
    def fit(
        self,
        *,
        distance: Callable[..., Tensor] | None = None,
        method: str = "auto",
        target: float = 0.001,
        conditions: Sequence[Any] = (),
        edit: Editing | None = None,
        **asking: Unpack[Asking],
    ) -> Model:
        """Learn a generator of designs that pass, with a bound on how often it fails.

        The budget is by default 1,000 calls with a simulator. With a yes/no check it is the training
        rows and 20,000 more; 200,000 more for "fm-re", and 3,000,000 when a distance is the checker.

        Args:
            distance: Takes a float tensor in the data's units and returns (n,), 0 inside the set.
            method: "auto", "critic", "fm-re", "fm-dd", or "fm" for no constraint.
            target: The violation rate to aim for.
            conditions: Columns whose values can be given when sampling.
            edit: Learn to edit given inputs instead of generating.
        """
        question = Question(
            "fit", details=target, conditions=several(conditions), distance=distance, edit=edit
        )
        problem = self._problem(question, asking)
        problem.require_limits()
        plan = choose(method, problem, target)
        with start(problem, self._store, plan.budget, plan.name) as job:
            model = fit_editor(edit, plan, job) if edit else fit_generator(plan, job)
            job.trials.end(model.status)
        return model

    def _latest(self, verb: str, **asking: Any) -> Problem:
        """For what is no search. It has the last question's added columns, and asks a laboratory the same."""
        aims = self._store.aims() if self._description.ask else []
        return self._problem(
            Question(verb, aims=aims, given=self._store.added(self._description.data)), asking
        )

    @property
    @entry_point()
    def trials(self) -> pd.DataFrame:
        """One row a call: the design, its outputs, and these.

        `question` is the one that asked. `state` is "complete", "pending", "crashed", or "lost" if
        no answer came back. `passes` is by today's rules, and missing where that is not known.
        `allowed` says whether the design is within today's ranges and rules on columns.
        """
        problem = self._latest("trials")
        with self._store.read(problem) as trials:
            return history_table(trials)

    @entry_point()
    def check(self, rows: Any, **asking: Unpack[Asking]) -> pd.DataFrame:
        """Run these designs, unless their results are known, and return them as `trials` has them.

        One that is not allowed today is not run, and a warning says why. With `ask`, those without
        a result join the batch that is out, and can be told as they are.
        """
        problem = self._latest("check", **asking)
        if not problem.asks:
            raise InboundsError("check needs simulate=, valid= or ask=.")
        values, labels = read_designs(rows, problem.domain)
        question = replace(problem.question, words=f"check {len(values)}", details=values.tobytes())
        with start(replace(problem, question=question), self._store, question.size) as job:
            return job.once(partial(check_designs, values, labels, job))

    @entry_point()
    def tell(self, results: Any, *, correct: bool = False) -> list[str]:
        """Take in results from elsewhere, or for a batch that was asked for; all of them or none.

        Args:
            results: Designs with their results, as a DataFrame or a file.
            correct: They replace earlier results for the same designs.

        Returns:
            Notes on what was taken.
        """
        if results is None:
            raise InboundsError(
                "tell takes a DataFrame or a file, with the designs and their results."
            )
        with start(self._latest("tell", tell=results, correct=correct), self._store, None) as job:
            job.trials.end(Status.FOUND)
            return job.once(lambda: job.remarks)

    @entry_point()
    def predict(self, rows: Any) -> pd.DataFrame:
        """What the trials so far lead one to expect of `rows`, with no call.

        For each output, the expected value and its standard deviation (`name_std`), supposing that
        the solver converges; and `pass_chance`, which counts failures and all rules.
        """
        problem = self._latest("predict")
        values, labels = read_designs(rows, problem.domain)
        with reading(problem, self._store) as job:
            if self._learned[0] != job.trials.revision:
                learning = Learning(task_of(job, encoding_for(job)), job)
                self._learned = job.trials.revision, learning.predictor(Effort.FINAL)
        if not (predictor := self._learned[1]):
            raise InboundsError(
                "There is too little to predict from. It takes 12 designs with every output or, "
                "with a yes/no check, some that pass and some that fail."
            )
        return predictor.table(values, problem.rules).set_axis(labels)
