"""Opening a question's cheap model: reading `cheap=`, and finding its ledger in the run folder.

Each cheap model has a ledger of its own, `cheap/<identity>.sqlite`, so changing the model loses nothing.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inbounds.asking.problem import Problem
from inbounds.asking.question import Question
from inbounds.asking.rehearsal import rehearse_cheap
from inbounds.domain.curves import Curve, as_curve
from inbounds.domain.foreign import as_pandas
from inbounds.errors import CheckerError, InboundsError, warn
from inbounds.files.reading import read_data
from inbounds.files.storage import unused, write_text
from inbounds.running.answers import as_outputs
from inbounds.running.cheap import CheapModel
from inbounds.running.checker import Checker, as_checker
from inbounds.running.dispatching import dispatcher_for
from inbounds.running.identity.fingerprint import fingerprint
from inbounds.trials.activity import LEDGER
from inbounds.trials.codebook import OtherColumns
from inbounds.trials.entries import ANSWERED
from inbounds.trials.file import LedgerCopy, LedgerFile
from inbounds.trials.manifest import make_run_folder
from inbounds.trials.specification import Specification
from inbounds.trials.trials import Trials
from inbounds.wording import counted

FOLDER, LATEST, LATEST_VERSION = "cheap", "latest.json", 1
CALLS_PER_COLUMN, LEAST_CALLS = 100, 1_000  # the default budget is the sum of the two

OldResults = tuple[np.ndarray, pd.DataFrame]


def _trials(problem: Problem, file: LedgerFile | None, key: str = "") -> Trials:
    """With no rules, so that nothing passes or fails."""
    if file:
        file.use_columns(problem.schema, problem.values_elsewhere)
        file.confirm_columns()
    return Trials(problem.domain, Specification([], problem.schema), file, key)


def no_cheap_model(problem: Problem) -> CheapModel:
    return CheapModel(_trials(problem, None))


def of_dropped_columns(problem: Problem, trials: Trials) -> CheapModel:
    """The calls that had another value in a column that is now dropped are old results of a like problem."""
    view = (
        trials.file.set_aside() if problem.has_outputs and problem.question.verb != "fit" else None
    )
    old = Trials(problem.domain, Specification([], problem.schema), view)
    old.calls = old.own_calls = 0  # they are counted as real ones
    return CheapModel(old)


def _from_folder(folder: Path, problem: Problem) -> OldResults:
    run_dir = problem.description.run_dir
    if run_dir is not None and folder.resolve() == Path(run_dir).resolve():
        raise InboundsError(f"{folder} holds the old results, so give the study another run_dir.")
    if not (folder / LEDGER).is_file():
        raise InboundsError(f"cheap={str(folder)!r} is no run folder: it has no ledger.")
    with closing(LedgerCopy(folder / LEDGER)) as file:
        try:
            trials = _trials(problem, file)
        except OtherColumns as difference:
            raise InboundsError(
                f"{folder} cannot be the cheap model: {difference}."
            ) from difference
    rows = trials.rows(*ANSWERED)
    return rows, trials.stored(rows).table()


def _holds_results(cells: pd.Series) -> bool:
    """A column of notes does not."""
    known = cells.dropna()
    return cells.dtype.kind in "iuf" or (
        len(known) > 0 and isinstance(as_curve(known.iloc[0]), Curve | float)
    )


def _from_table(table: pd.DataFrame, problem: Problem) -> OldResults:
    schema, variation = problem.schema, problem.variation
    needed = [*schema.designs.names, *(schema.names[i] for i in variation.case_columns)]
    was = {
        k: v for k, v in (problem.values_elsewhere or {}).items() if k in needed and k not in table
    }
    table = table.assign(**was)
    if missing := [name for name in needed if name not in table]:
        raise InboundsError(f"The table given as cheap= has no column {missing[0]!r}.")
    names = [k for k, cells in table.items() if k not in schema.names and _holds_results(cells)]
    try:
        results = as_outputs(table[names], len(table))
    except CheckerError as error:
        raise InboundsError(f"In the table given as cheap=: {error}") from error
    rows = problem.domain.canonical(schema.values(table, strict=False))
    is_category = np.array([column.kind == "category" for column in schema.columns])
    is_unusable = problem.domain.gaps(rows) | ((rows < 0) & is_category)
    for row, i in np.argwhere(is_unusable)[:1]:
        warn(
            f"Left out {counted(is_unusable.any(1).sum(), 'row')} of the table given as cheap=. In the "
            f"first, {schema.names[i]} is {table[schema.names[i]].iloc[row]}, which no design can have."
        )
    return rows[~is_unusable.any(1)], results[~is_unusable.any(1)]


def _old_results(source: Any, problem: Problem) -> OldResults:
    if isinstance(source, str | os.PathLike):
        if Path(source).is_dir():
            return _from_folder(Path(source), problem)
        if Path(source).suffix == ".py":
            raise InboundsError(f"Name the cheap model's function too, as in {source}:simulate.")
        source = read_data(Path(source))[0]
    if not isinstance(table := as_pandas(source), pd.DataFrame):
        raise InboundsError(
            "cheap takes a function, a Solver or a Checker; or old results, as a table or a run "
            f"folder. It got {type(source).__name__}."
        )
    return _from_table(table, problem)


def _ledger(folder: Path | None, identity: str, stack: ExitStack) -> LedgerFile | None:
    if not folder:
        return None
    own = make_run_folder(folder / FOLDER)
    write_text(own / LATEST, json.dumps({"version": LATEST_VERSION, "identity": identity}))
    return stack.enter_context(closing(LedgerFile(own / f"{identity}.sqlite")))


def _stored(problem: Problem, folder: Path | None, stack: ExitStack) -> CheapModel:
    """Old results are copied into the run folder, where its readers find them."""
    rows, results = _old_results(problem.description.cheap, problem)
    if not len(rows) or not len(results.columns):
        raise InboundsError("The old results given as cheap= hold no design with outputs.")
    identity = hashlib.sha256(rows.tobytes() + results.to_csv().encode()).hexdigest()[:16]
    model = CheapModel(_trials(problem, _ledger(folder, identity, stack)))
    if not len(model.rows):
        model.record(problem.variation.unrepeated(rows), results)
    return model


def _budget(question: Question, columns: int) -> int:
    usual = LEAST_CALLS + CALLS_PER_COLUMN * columns
    return usual if question.cheap_calls is None else question.cheap_calls


def _called(problem: Problem, folder: Path | None, key: str, stack: ExitStack) -> CheapModel:
    """A crash of the cheap model never stops a run."""
    checker = replace(as_checker(problem.description.cheap, "cheap"), on_error="invalid")
    if checker.queue:
        raise InboundsError(
            "A cheap model is called too often for a queue. Run it on this machine."
        )
    rehearse_cheap(problem, checker)
    identity, size = (
        fingerprint(checker.check, *sorted(map(str, problem.schema.designs.names)))[:16],
        _budget(problem.question, len(problem.schema.columns)),
    )

    def opened(own: ExitStack) -> CheapModel:
        trials = _trials(problem, _ledger(folder, identity, own), key)
        own.enter_context(trials.question(problem.question.words))
        dispatcher = dispatcher_for(checker, trials)
        dispatcher.on_failure = lambda message: None
        own.callback(dispatcher.runner.close)
        return CheapModel(trials, size, dispatcher)

    model = opened(first := stack.enter_context(ExitStack()))
    if not folder or not model.has_changed():
        return model
    first.close()  # it reads a file or a module that has changed, so its results are set aside
    ledger = folder / FOLDER / f"{identity}.sqlite"
    ledger.rename(unused(ledger))
    return opened(stack)


@contextmanager
def open_cheap_model(problem: Problem, folder: Path | None, key: str) -> Iterator[CheapModel]:
    """For the question with this `key`, which holds the run `folder`."""
    source = problem.description.cheap
    with ExitStack() as stack:
        if source is None or not problem.question.learns:
            yield read_cheap_model(problem, folder)
        elif isinstance(source, Checker) or callable(source):
            yield _called(problem, folder, key, stack)
        else:
            yield _stored(problem, folder, stack)


def read_cheap_model(problem: Problem, folder: Path | None) -> CheapModel:
    """The results of the last question's cheap model, for a study that has one. It takes no lock."""
    if problem.description.cheap is None or not folder or not (folder / FOLDER / LATEST).is_file():
        return no_cheap_model(problem)
    try:
        identity = Path(json.loads((folder / FOLDER / LATEST).read_bytes())["identity"]).name
        with closing(LedgerCopy(folder / FOLDER / f"{identity}.sqlite")) as file:
            return CheapModel(_trials(problem, file))
    except (InboundsError, ValueError, KeyError, TypeError):  # the real results need none of it
        return no_cheap_model(problem)
