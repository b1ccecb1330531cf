"""The study: one problem, every call that has been paid for, and the questions that it answers."""

import contextlib
import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar, Unpack, cast

import pandas as pd
import torch
from torch import Tensor

from inbounds.asking.ending import Ending, Status
from inbounds.asking.examples import encoding_for, plausible
from inbounds.asking.job import Job, read_only_job, start
from inbounds.asking.loading import study_keywords
from inbounds.asking.measurements import Measurements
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
from inbounds.asking.reading import stated_calls
from inbounds.asking.saved import added_columns, last_aims, last_description, last_measured
from inbounds.asking.store import Store
from inbounds.asking.study_file import StudyFile
from inbounds.calibrating import measuring, usual_calls
from inbounds.checking import (
    check_designs,
    narrow_reliability,
    reliability_table,
    retry_calls,
    verify_builds,
)
from inbounds.domain.domain import SpaceDomain
from inbounds.domain.given import as_mapping
from inbounds.errors import (
    InboundsError,
    SamplingError,
    ShortfallWarning,
    warn,
    whole_number,
)
from inbounds.files.storage import PathLike
from inbounds.relaxing import NO_LIMIT, NO_OUTPUT, relax, unchecked
from inbounds.reports.best import Best, report_best
from inbounds.reports.calibrated import Calibrated, report_calibration
from inbounds.reports.curves import Curves
from inbounds.reports.found import Found, MakeModel, report_found
from inbounds.reports.importance import VAGUE, importances
from inbounds.reports.progress import ProgressWriter
from inbounds.reports.repaired import Repaired, report_repairs
from inbounds.reports.review import Review
from inbounds.reviewing import design_named, review
from inbounds.running.exchange.exchange import Exchange
from inbounds.search.goals.calibration import Calibration
from inbounds.search.goals.diagnosis import check_sense
from inbounds.search.goals.goal import Goal
from inbounds.search.goals.improvement import Improvement
from inbounds.search.goals.nearness import Nearness
from inbounds.search.goals.variety import Variety
from inbounds.search.loop import search_for_designs
from inbounds.search.models.learning import Learning, predictions, task_of
from inbounds.search.strategies.metric import Metric
from inbounds.search.strategies.prior import EvenPrior, Prior
from inbounds.settings import Editing, Settings
from inbounds.surrogates.outputs.learner import LEAST_ROWS
from inbounds.surrogates.predictor import Predictor
from inbounds.surrogates.surrogate import Effort
from inbounds.training.precision import entry_point
from inbounds.trials.entries import beside
from inbounds.trials.history import history, history_designs, history_results, history_table

if (
    TYPE_CHECKING
):  # The generator is imported only when it is used, as a search on a Space needs none.
    from inbounds.generator.model import Model

F = TypeVar("F", bound=Found)
G = TypeVar("G", bound=Goal)
V = TypeVar("V", bound=Callable[..., Any])


def _with_file_defaults(verb: V) -> V:
    """A study that was loaded from a file asks that file's question, but for the keywords that are given."""

    @wraps(verb)
    def asked(study: "Study", *arguments: Any, **stated: Any) -> Any:
        keywords = study._file.question(verb.__name__, stated) if study._file else stated
        return verb(study, *arguments, **keywords)

    return cast(V, asked)


def _later_model(job: Job, prior: Prior | None, status: Status) -> "Model":
    from inbounds.generator.later_model import later_model

    return later_model(job, prior, status)


class Study:
    """One problem, and every call that has been paid for. No question pays twice for a design.

    Args:
        data: A `Space`; or examples, which need not pass, as a pandas or Polars DataFrame, an array
            or a tensor: (n, d), or (n, c, h, w) for images.
        valid: A yes/no checker: a function from a batch to one boolean a row, or a `Checker`.
        simulate: A function from a batch to named numbers or curves, a `Solver`, or a `Checker`.
        rules: Limits on outputs and columns, such as "lift / drag >= 85".
        outputs: The columns of `data` that are earlier results. They cost no calls.
        invalid: Rows like `data` that are known to fail. They cost no calls.
        run_dir: A folder that keeps every result. Without it, they last as long as this object.
        ask: Stop at each batch, for you to run. A path gets the batch as a file; with True it is
            only in `asked`. It needs `run_dir`.
        batch: The rows in each batch.
        max_queries: A hard cap on all the calls in the study, those of earlier days included.
        draw: `draw(design, axes)` draws one design, a Series with its outputs, on Matplotlib axes.
        seed: None picks one at random.
        device: By default the CPU for a search on a `Space`; otherwise CUDA, if there is one.
        progress: Show progress on standard error.
        base: A `Model` whose plain flow and rules are reused. `data` may then be None.
        settings: A `Settings`.
        cases: The operating conditions in which a design must pass: a dict of lists, for every
            combination, or a DataFrame with a row for each. The check gets them as further columns.
        tolerances: By column, ± three standard deviations (0.1, or "3%"), or a `Tolerance`.
        uncertain: By name, a `scipy.stats` distribution for each input that nobody chooses.
        noisy: The outputs vary from run to run, so judge designs by their expected outputs.
        cheap: A rough model that guides the search and verifies nothing: anything that `simulate`
            takes, or old results as a table, a file or another run folder.
        correlations: Between tolerances and uncertain inputs, as in {("pin", "hole"): 0.6}.

    Each method with `**asking` also takes `batch`, `draw`, `seed`, and these:
        calls: The question's own budget. Asked again, it goes on with its count.
        cheap_calls: Its budget for the cheap model; by default 1,000, and 100 for each column.
        max_queries: A cap on all the calls in the study, which replaces the default budget.
        time_limit: Seconds for the whole question. No call is interrupted.
        tell: Results to take in first, as for `tell`; with `correct`.
    """

    _file: StudyFile | None = None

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
        base: "Model | None" = None,
        settings: Settings | None = None,
        cases: Any = None,
        tolerances: Mapping[Any, Any] | None = None,
        uncertain: Mapping[str, Any] | None = None,
        noisy: bool = False,
        cheap: Any = None,
        correlations: Mapping[Any, Any] | None = None,
    ) -> None:
        self._description = Description(
            data, valid, simulate, several(rules), outputs, invalid, run_dir, ask, batch,
            max_queries, draw, seed, device, progress, base, settings,
            cases, tolerances, uncertain, noisy, cheap, correlations,
        )  # fmt: skip
        self._store = self._scratch() if run_dir is None else Store(Path(run_dir).absolute())
        self._learned: tuple[object, Predictor | None] = None, None  # at this revision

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

        It gives `trials`, `predict`, `importance`, `reliability` and `report`, under the last question's
        ranges and rules.
        """
        study = cls(None, run_dir=run_dir)
        study._description, study._store.is_read_only = last_description(study._store), True
        return study

    @classmethod
    def load(cls, file: PathLike, **changed: Any) -> Self:
        """The study of a `study.toml`, with the run folder that the commands use.

        Its searches take the file's aims, budget and so on, unless they are given. `changed` are
        keywords of `Study` that take the place of the file's.
        """
        if not (described := StudyFile.read(Path(file).absolute())):
            raise InboundsError(f"{file} is no study file: one of those has a [space] or data.")
        study = cls(**study_keywords(described) | changed)
        study._file = described
        return study

    def _problem(self, question: Question, asking: Mapping[str, Any], **changed: Any) -> Problem:
        if odd := [name for name in asking if name not in Asking.__annotations__]:
            home = (
                " It describes the problem, so give it to Study."
                if hasattr(self._description, odd[0])
                else ""
            )
            raise TypeError(f"{question.verb}() takes no keyword {odd[0]!r}.{home}")
        shared = {name: asking[name] for name in ("batch", "draw", "seed") if name in asking}
        own = {name: value for name, value in asking.items() if name not in shared}
        description = replace(self._description, **shared | changed)
        return Problem.read(description, replace(question, **own), self._store.manifest())

    @contextlib.contextmanager
    def _searching(self, problem: Problem, usual: int) -> Iterator[Job]:
        problem.require_limits()
        size = problem.question.size
        with start(problem.to_search(), self._store, usual if size is None else size) as job:
            yield job

    @staticmethod
    def _prior(job: Job) -> Prior:
        if isinstance(domain := job.problem.domain, SpaceDomain):
            return EvenPrior(domain, encoding_for(job))
        from inbounds.generator.prior import FlowPrior

        job.once(partial(check_sense, job))
        return FlowPrior(plausible(job), job)

    @staticmethod
    def _noted(goal: Goal, search: Callable[[], Ending]) -> Ending:
        """The search, with notes in the run folder on how it stands."""
        writer, trials = ProgressWriter(goal.job, goal.assessor.as_last_judged), goal.job.trials
        trials.on_change = writer.note_if_cheap
        try:
            return search()
        finally:
            trials.on_change = lambda: None
            writer.close()

    def _answer(
        self, goal: G, prior: Prior | None, report: Callable[[G, Ending, MakeModel], F]
    ) -> F:
        job, train = goal.job, prior.train if prior else lambda meanwhile: None
        search: Callable[[], Ending] = partial(search_for_designs, goal, train)
        if isinstance(goal, Nearness) and not job.problem.has_check:
            search = goal.mend_by_rules
        model = partial(_later_model, job, prior)
        result = job.once(lambda: report(goal, self._noted(goal, search), model)._keep(job))
        job.trials.end(result.status)
        return result

    @staticmethod
    def _checked(result: F) -> F:
        if result.status == Status.INFEASIBLE:
            raise SamplingError(result.summary(), result.rows, found=result)
        if result._falls_short:
            warn(result.shortfall(), ShortfallWarning)
        return result

    @_with_file_defaults
    @entry_point()
    def find(
        self,
        n: int,
        *,
        given: Mapping[Any, Any] | None = None,
        reliability: float | None = None,
        **asking: Unpack[Asking],
    ) -> Found:
        """Find `n` distinct designs that have all passed the real check, and are not examples.

        The default budget is 20·n + 1,000 calls, and n more for each further case.

        Args:
            given: Columns to fix, each at a value or within a (low, high) pair.
            reliability: The share of a design's builds that must pass, by the surrogate's estimate.

        Raises:
            SamplingError: Nothing seems able to pass. Its `found` holds the nearest misses.
        """
        n = whole_number("n", n, 1)
        question = Question("find", f"find {n}", given=as_mapping(given), reliability=reliability)
        problem = self._problem(question, asking)
        if not problem.schema.columns or not problem.has_check:
            raise InboundsError(
                "find takes a table, and needs simulate=, valid= or ask=. For images or for rules on "
                "columns alone, use fit, and then sample."
            )
        each = 20 + len(problem.variation.cases) - 1  # a design is run in each further case
        with self._searching(problem, each * n + 1_000) as job:
            goal = Variety(n, prior := self._prior(job), job)
            found = self._answer(goal, prior, report_found)
        return self._checked(found)

    @_with_file_defaults
    @entry_point()
    def optimize(
        self,
        *,
        minimize: Names = (),
        maximize: Names = (),
        stop_at: float | Sequence[float] | None = None,
        patience: int | None = None,
        over_cases: str | Sequence[float] = "worst",
        given: Mapping[Any, Any] | None = None,
        reliability: float | None = None,
        **asking: Unpack[Asking],
    ) -> Best:
        """Search for the best design that passes the real check or, with several aims, for the front.

        Unless told when to stop, it spends its whole budget: by default 200 calls, or 10 for each
        case if that is more.

        Args:
            minimize: One expression of outputs and columns, or several, in the language of the rules.
            maximize: The same, to be made greatest.
            stop_at: Stop once a verified design is as good as this. With several aims, one value for
                each, those to minimize first.
            patience: Stop once so many calls in a row have together gained less than 0.1 %.
            over_cases: Take each aim at its "worst" case, as its "mean", or as its mean with a weight
                for each case. Limits hold in every case.
            given: As for `find`.
            reliability: As for `find`.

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
            over_cases=over_cases,
            given=as_mapping(given),
            reliability=reliability,
        )
        problem = self._problem(question, asking)
        if not problem.schema.columns or not problem.has_check:
            raise InboundsError(
                "optimize takes a table or a Space, and needs simulate=, valid= or ask=."
            )
        with self._searching(problem, max(200, 10 * len(problem.variation.cases))) as job:
            goal = Improvement(prior := self._prior(job), job)
            best = self._answer(goal, prior, report_best)
        return self._checked(best)

    @_with_file_defaults
    @entry_point()
    def repair(
        self,
        designs: Any,
        *,
        keep: str | Sequence[Any] = (),
        weights: Mapping[Any, float] | None = None,
        few_changes: bool = False,
        reliability: float | None = None,
        **asking: Unpack[Asking],
    ) -> Repaired:
        """For each of `designs`, find the nearest design that passes the real check.

        The default budget is 100 calls, 50 more for each design, and 4 more for each design in each
        further case.

        Args:
            designs: Rows like the data; or one design as a dict or a Series.
            keep: Columns that must not change.
            weights: For some columns, a factor on their changes; by default 1.
            few_changes: Change as few columns as can be, however far.
            reliability: As for `find`.
        """
        added = added_columns(self._store, self._description)
        question = Question("repair", keep=several(keep), given=added, reliability=reliability)
        problem = self._problem(question, asking)
        if not problem.schema.columns or not problem.can_certify:
            raise InboundsError(
                "repair takes a table or a Space, and needs simulate=, valid=, ask= or rules=."
            )
        originals, labels = problem.read_designs(designs)
        metric = Metric.of(problem.domain, weights, few_changes)
        details = originals.tobytes(), metric.weights.tolist(), few_changes
        question = replace(problem.question, words=f"repair {len(originals)}", details=details)
        problem = replace(problem, question=question, domain=problem.domain.around(originals))
        each = 50 + 4 * (len(problem.variation.cases) - 1)  # a few tries in each further case
        with self._searching(problem, 100 + each * len(originals)) as job:
            goal = Nearness(originals, metric, encoding_for(job), job)
            repaired = self._answer(goal, None, partial(report_repairs, labels))
        return self._checked(repaired)

    @_with_file_defaults
    @entry_point()
    def calibrate(
        self,
        measured: Any,
        *,
        errors: Mapping[str, Any] | None = None,
        given: Mapping[Any, Any] | None = None,
        **asking: Unpack[Asking],
    ) -> Calibrated:
        """Find the parameters whose outputs best match measurements, by least squares, with intervals.

        The default budget is 15·(parameters + 1) calls in each case.

        Args:
            measured: For each output, a number, a Series whose index is the axis, or a file. Or one
                table or file, with a column for each output, for the axis, and for the cases.
            errors: For some outputs, the known standard deviation: one, one for each point, or a share
                such as "2%". The others are estimated from the residuals.
            given: As for `find`.
        """
        is_read = isinstance(measured, Measurements)
        measurements = measured if is_read else Measurements.read(measured, errors)
        question = Question("calibrate", "calibrate", measurements.digest, given=as_mapping(given))
        problem = self._problem(question, asking)
        usual, size = usual_calls(problem), problem.question.size
        problem = measuring(problem, measurements, self._store).to_search()
        with start(problem, self._store, usual if size is None else size) as job:
            prior = self._prior(job)
            fitted = self._answer(Calibration(measurements, prior, job), prior, report_calibration)
        return self._checked(fitted)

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
    ) -> "Model":
        """Learn a generator of designs that pass, with a bound on how often it fails.

        The default budget is 1,000 calls with a simulator or `ask`. Otherwise it is up to 20,000
        training rows and 20,000 more; 200,000 for "fm-re", and 3,000,000 if a distance is the checker.

        Args:
            distance: Takes a float tensor in the data's units and returns (n,), 0 inside the set.
            method: "auto", "critic", "fm-re", "fm-dd", or "fm" for no constraint.
            target: The violation rate to aim for.
            conditions: Columns whose values can be given when sampling.
            edit: An `Editing`, to learn to edit given inputs instead of generating.
        """
        from inbounds.generator.editing.editing import choose_for_edits, fit_editor
        from inbounds.generator.fitting.generating import fit_generator
        from inbounds.generator.methods.choice import choose

        question = Question(
            "fit", details=target, conditions=several(conditions), distance=distance, edit=edit
        )
        # A certificate counts single runs of the real check.
        problem = self._problem(question, {**asking, "cheap_calls": None}, noisy=False, cheap=None)
        if problem.variation.columns:
            raise InboundsError(
                "A generator knows no cases or uncertain inputs. For designs that pass in them, use find."
            )
        problem.require_limits()
        plan = (choose_for_edits if edit else choose)(method, problem, target)
        with start(problem, self._store, plan.budget, plan.name) as job:
            model = fit_editor(edit, plan, job) if edit else fit_generator(plan, job)
            job.trials.end(model.status)
        return model

    @entry_point()
    def relax(
        self, *, given: Mapping[Any, Any] | None = None, **asking: Unpack[Asking]
    ) -> pd.DataFrame:
        """For each limit, the nearest value at which a verified design exists with the others kept.

        The limits share `calls` evenly; by default each has 20 in each case.

        Returns:
            A row for each rule: the `limit` that it needs, its value `today`, and that design with
            its outputs. The first and the last are empty if no design keeps the other rules.
        """
        whole = self._problem(Question("relax", given=as_mapping(given)), asking)
        if whole.question.tell is not None:
            self.tell(whole.question.tell, correct=whole.question.correct)
        if whole.has_check:
            return relax(whole, self._store, self._approach)
        if whole.has_outputs or self._store.is_read_only:
            raise InboundsError("relax needs simulate=, valid= or ask=, to verify its designs.")
        table = Study(whole.description.data, **unchecked(whole), progress=False).relax(given=given)
        return table.drop(index=NO_LIMIT, columns=NO_OUTPUT, errors="ignore")

    def _approach(self, problem: Problem, calls: int) -> Ending:
        with start(problem, self._store, calls) as job:
            goal = Improvement(prior := self._prior(job), job)
            ending = job.once(partial(search_for_designs, goal, prior.train))
            job.trials.end(ending.status)
        return ending

    def _latest(self, verb: str, **asking: Any) -> Problem:
        """For what is no search. It has the last question's added columns, and asks a laboratory the same."""
        question = Question(verb, given=added_columns(self._store, self._description))
        if self._description.ask:
            question = replace(
                question, aims=last_aims(self._store), measured=last_measured(self._store)
            )
        return self._problem(question, asking)

    @property
    @entry_point()
    def trials(self) -> pd.DataFrame:
        """A DataFrame with a row for each call: the design, its outputs, and the columns below.

        A name that one of your own columns or outputs has taken gets a trailing `_`.

        Columns:
            question: The number and the words of the question that made the call.
            state: "complete"; "pending"; "crashed"; or "lost", if no answer came back.
            passes: By today's rules. It is missing where that is not known.
            allowed: Whether the design is within today's ranges and rules on columns.
            number: The design's permanent number.
            failure: The kind of a failure, and the last line of its message, if any call failed.
            build: With tolerances or uncertain inputs, whether the call was of a build.
        """
        problem = self._latest("trials")
        with self._store.read(problem) as trials:
            return history_table(trials)

    @property
    @entry_point()
    def curves(self) -> Curves:
        """For each output that is a curve, a DataFrame with a row for each row of `trials`."""
        with self._store.read(self._latest("trials")) as trials:
            calls = history(trials)
            places, numbers = (
                pd.DataFrame({"call": range(len(calls))}),
                trials.numbers(history_designs(calls, trials)),
            )
            return Curves(places, history_results(calls, trials).curves, numbers)

    @property
    @entry_point()
    def asked(self) -> pd.DataFrame:
        """With `ask`: the rows of the batch that still lack results, whichever question asked for them."""
        with read_only_job(self._latest("asked"), self._store) as job:
            predict = partial(predictions, Learning.eager(job, encoding_for(job)), job)
            return Exchange(job.trials, list(job.problem.earlier)).batch(predict)

    @entry_point()
    def check(self, rows: Any, **asking: Unpack[Asking]) -> pd.DataFrame:
        """Run these designs, unless their results are known, and return them as `trials` has them.

        One that today's ranges or rules on columns forbid is not run, and a warning says why.
        With `ask`, those without a result join the batch that is out.
        """
        problem = self._latest("check", **asking)
        if not problem.has_check:
            raise InboundsError("check needs simulate=, valid= or ask=.")
        values, labels = problem.read_designs(rows)
        cases = [problem.schema.names[i] for i in problem.variation.case_columns]
        if stated := [name for name in cases if name in getattr(rows, "keys", tuple)()]:
            warn(f"check runs a design in every case of the study, whatever {stated[0]} it states.")
        words, details = f"check {len(values)}", values.tobytes()
        question = replace(problem.question, words=words, details=details, designs=values)
        with start(replace(problem, question=question), self._store, question.size) as job:
            return job.once(partial(check_designs, values, labels, job))

    @entry_point()
    def retry(self, **asking: Unpack[Asking]) -> pd.DataFrame:
        """Run every failed call again, as after a lost licence or with a longer timeout.

        That includes the calls that gave NaN, but none that today's ranges or rules leave out.

        Returns:
            Those calls as `check` gives them, with the `failure` of each that failed again.
        """
        problem = self._latest("retry", **asking)
        if not problem.checker:
            raise InboundsError(
                "retry needs simulate= or valid=. Tell a laboratory's new result with correct=True."
            )
        with self._store.read(problem.without_check()) as trials:  # each has its own budget
            question = replace(problem.question, details=trials.file.count_ended("retry"))
        with start(replace(problem, question=question), self._store, question.size) as job:
            return job.once(partial(retry_calls, job))

    @entry_point()
    def reliability(self, rows: Any, *, verify: int = 0, **asking: Unpack[Asking]) -> pd.DataFrame:
        """Estimate the share of each design's builds that pass, in every case.

        Without `calls` or `verify` it makes no call. `calls` go to builds whose verdict is in doubt.

        Args:
            verify: Also run so many random builds of each design. `calls` does not count them.

        Returns:
            A row for each design. `estimate` has the 95 % interval `low` to `high`, which includes the
            surrogate's uncertainty. `limit` fails most, and the tolerance or input `driver` causes
            the `driver_share` of that. `verify` adds `builds`, `passed`, and an exact 95 % lower `bound`.
        """
        verify, problem = whole_number("verify", verify, 0), self._latest("reliability", **asking)
        if problem.question.tell is not None:
            self.tell(problem.question.tell, correct=problem.question.correct)
        designs, labels = problem.read_designs(rows)
        question, counts = replace(problem.question, tell=None, correct=False), None
        if (verify or question.calls) and not problem.has_check:
            raise InboundsError("To run builds, reliability needs simulate=, valid= or ask=.")

        def asking_for(
            words: str, size: float, **changed: Any
        ) -> contextlib.AbstractContextManager[Job]:
            own = replace(question, words=words, details=designs.tobytes(), **changed)
            return start(replace(problem, question=own), self._store, size)

        if verify:
            with asking_for(f"verify {len(designs)}", math.inf, cheap_calls=0) as job:
                counts = job.once(partial(verify_builds, designs, labels, verify, job))
        if problem.has_outputs and question.calls:
            with asking_for(f"reliability {len(designs)}", question.calls) as job:
                job.once(partial(narrow_reliability, designs, labels, job))
        self._store.refuse_other_checker(problem)
        with read_only_job(problem, self._store) as job:
            return reliability_table(designs, counts, job).set_axis(labels)

    @entry_point()
    def report(
        self, design: Any, *, check: bool = False, verify: int = 0, **asking: Unpack[Asking]
    ) -> Review:
        """One page on one design, for a reviewer. It makes no call unless it is asked to.

        Args:
            design: Its number, as in `trials`; or the design, as a dict, a Series or one row.
            check: First run it, as `check` does.
            verify: First run so many random builds of it; `calls` narrow its estimate, as for `reliability`.
        """
        problem = self._latest("report", **asking)
        values = design_named(design, problem, self._store)
        rows = problem.schema.designs.batch(values)
        if check:
            self.check(rows, **asking | {"calls": None})
        if verify or problem.question.calls:
            self.reliability(rows, verify=verify, **asking)
        return review(values, problem, self._store, self._file and self._file.path)

    @entry_point()
    def tell(self, results: Any, *, correct: bool = False) -> list[str]:
        """Take in results from elsewhere, or for a batch that was asked for; all of them or none.

        Each new design counts as a call, and its results count as the check's own.

        Args:
            results: Designs with their results, as a DataFrame or a file.
            correct: Let them replace earlier results for the same designs.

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
        """Predict the outputs of `rows`, with no call. It needs 12 solved designs.

        It gives each output's expected value and its standard deviation (`name_std`), supposing that
        the solver converges; and `pass_chance`, which counts failures and all rules. With cases
        that `rows` do not state, it uses the case that each row is likeliest to fail.
        """
        problem = self._latest("predict")
        designs, labels = problem.read_designs(rows)
        calls = stated_calls(rows, designs, problem.domain)
        predictor = self._predictor(problem)
        if (count := len(calls) // len(designs)) > 1:
            worst = predictor.score(calls).reshape(-1, count).argmin(1)
            calls = problem.variation.in_cases(calls[::count], worst)
        cases = problem.schema.frame(calls).iloc[:, list(problem.variation.case_columns)]
        return cases.join(predictor.table(calls, problem.rules)).set_axis(labels)

    @entry_point()
    def importance(self) -> pd.DataFrame:
        """How much each column moves each output over the ranges, by the surrogate and with no call.

        It gives a row for each column, with its total Sobol index for each output, and how far that
        may be off (`name_error`).
        """
        problem = self._latest("importance")
        indices, errors = importances(self._predictor(problem), problem.domain)
        if vague := list(errors.columns[errors.max() > VAGUE]):
            warn(
                f"The importances for {', '.join(vague)} are rough. find spreads more calls widely."
            )
        return beside(indices, errors.add_suffix("_error"))

    def _predictor(self, problem: Problem) -> Predictor:
        problem.schema.require_table("This takes a table or a Space. For images, use fit.")
        with read_only_job(problem, self._store) as job:
            learning = Learning(task_of(job, encoding_for(job)), job)
            if self._learned[0] != learning.revision:
                self._learned = learning.revision, learning.predictor(Effort.FINAL)
        if not (predictor := self._learned[1]):
            raise InboundsError(
                f"There is too little to predict from. It takes {LEAST_ROWS} designs with every output or, "
                "with a yes/no check, some that pass and some that fail."
            )
        return predictor
