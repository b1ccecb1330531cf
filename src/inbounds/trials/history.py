"""Every call that a ledger's file holds, as a table."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import pandas as pd

from inbounds.domain.rules.rules import all_hold
from inbounds.trials.entries import (
    INVALID,
    UNKNOWN,
    VALID,
    Results,
    Source,
    beside,
    row_key,
    row_keys,
)
from inbounds.trials.failures import Failure
from inbounds.trials.ledger import Outputs, stored_failure, stored_outputs
from inbounds.trials.trials import Trials


class State(StrEnum):
    PENDING = "pending"  # it is running, or out with the laboratory
    COMPLETE = "complete"
    CRASHED = "crashed"  # the check raised or hung, or the solver failed
    LOST = "lost"  # it was paid for, but no answer came back


@dataclass
class Trial:
    """One call. `batch` is the place in the file of the calls that it was sent with."""

    design: np.ndarray
    state: State
    question: str = ""
    batch: int = 0
    outputs: Outputs | None = None
    is_handed_out: bool = False
    failure: str | None = None  # its kind, and the last line of its message


def _sent(trials: Trials) -> list[Trial]:
    """Each call as it was before its answer. Older ledgers hold no designs here, but for requests."""
    file, found = trials.file, []
    questions = file.rows("questions", "key, words, ending")
    numbers = list(dict.fromkeys(key for key, _, _ in questions))
    running = len(questions) if questions and not questions[-1][2] and file.has_a_run else None
    queued = file.queued_batches()
    askers = file.column("calls", "question")
    for batch, (asker, rows) in enumerate(zip(askers, file.sent(), strict=False), 1):
        if rows:
            key, words, _ = questions[asker - 1]
            state = State.PENDING if asker == running or batch in queued else State.LOST
            values, held = file.codebook.from_file(rows)
            name = f"{numbers.index(key) + 1}: {words}"
            found += [Trial(design, state, name, batch) for design in values[held]]
    return found


def _keyed(trials: Trials, table: str) -> dict[bytes, np.ndarray]:
    parts = (zip(row_keys(rows), rows, strict=True) for rows, _ in trials.file.designs(table))
    return {key: row for part in parts for key, row in part}


def _in_one_line(failure: Failure) -> str:
    return f"{failure.kind}: {failure.last_line}" if failure.last_line else failure.kind.value


def history(trials: Trials) -> list[Trial]:
    """An answer belongs to the last call of its design that was sent before it."""
    by_design: dict[bytes, list[Trial]] = {}
    for trial in _sent(trials):
        by_design.setdefault(row_key(trial.design), []).append(trial)
    requests = _keyed(trials, "requests")
    for key, design in requests.items():
        for trial in by_design.setdefault(key, [Trial(design, State.PENDING)]):
            trial.state, trial.is_handed_out = State.PENDING, True
    for values, entries in trials.file.designs("verdicts"):
        for key, design, entry in zip(row_keys(values), values, entries, strict=True):
            verdict, source, numbers, measured, batch, kind, message = entry
            if source == Source.GIVEN:
                continue
            calls = by_design.setdefault(key, [])
            if not any(each.batch <= batch for each in calls):
                calls.insert(0, Trial(design, State.LOST))
            calls = [each for each in calls if each.batch <= batch]
            outputs = stored_outputs(numbers, measured)
            failure = stored_failure(source, outputs, kind, message)
            state = State.CRASHED if failure else State.COMPLETE
            is_partly_told = verdict == UNKNOWN and source == Source.TOLD
            # A laboratory's replicates share their mean.
            for trial in calls if key in requests else calls[-1:]:
                trial.outputs, trial.state = outputs, State.PENDING if is_partly_told else state
                trial.failure = _in_one_line(failure) if failure else None
    replaced = _keyed(trials, "replacements")
    found = [
        trial
        for key, calls in by_design.items()
        for trial in calls
        if key not in replaced or trial.state != State.PENDING
    ]
    return sorted(found, key=lambda trial: trial.batch)


def latest_failures(trials: Trials, calls: np.ndarray) -> list[str | None]:
    """How the latest run of each of `calls` failed; None if it worked, or there was none."""
    latest = {row_key(trial.design): trial.failure for trial in history(trials)}
    return [latest.get(key) for key in row_keys(calls)]


def judged_table(
    trials: Trials, designs: np.ndarray, results: Results, **columns: list[str]
) -> pd.DataFrame:
    """Designs with their outputs, further `columns`, and whether each passes under today's rules."""
    verdicts = np.where(all_hold(trials.domain.rules, designs), trials.states(designs), INVALID)
    verdicts[np.array(columns.get("state", [""] * len(designs)), str) == State.CRASHED] = INVALID
    passes = pd.array(verdicts == VALID, dtype="boolean")
    passes[verdicts == UNKNOWN] = pd.NA
    is_build = trials.is_build(designs)
    allowed = trials.domain.allows_calls(designs) & ~is_build
    own = pd.DataFrame(columns | {"passes": passes, "allowed": allowed})
    own = own.assign(build=is_build) if trials.domain.variation.scatter or is_build.any() else own
    table = trials.schema.frame(designs).join(results.frame())
    return beside(table, own.join(trials.numbers(designs)))


def history_designs(calls: list[Trial], trials: Trials) -> np.ndarray:
    like = trials.domain.examples
    return np.array([trial.design for trial in calls], like.dtype).reshape(-1, like.shape[1])


def history_results(calls: list[Trial], trials: Trials) -> Results:
    """Of a design that was run again, only the latest curves are at hand."""
    outputs = np.full((len(calls), len(trials.names)), np.nan)
    for row, trial in zip(outputs, calls, strict=True):
        if trial.outputs:
            row[: len(trial.outputs[0])] = trial.outputs[0]
    designs = history_designs(calls, trials)
    curves = trials.stored(designs).curves
    for each in curves.values():
        each[[not trial.outputs for trial in calls]] = None
    return trials.specification.reduced(
        designs, Results(trials.names, outputs, ~np.isnan(outputs), curves)
    )


def history_table(trials: Trials) -> pd.DataFrame:
    """The calls that had another value in a column that is now dropped come last, with no verdict."""
    table = _table(trials)
    if not (view := trials.file.set_aside()):
        return table
    others = _table(Trials(trials.domain, trials.specification, view))
    others = others.assign(passes=pd.array([pd.NA] * len(others), dtype="boolean"), allowed=False)
    return pd.concat([each for each in (table, others) if len(each)] or [table], ignore_index=True)


def _table(trials: Trials) -> pd.DataFrame:
    calls = history(trials)
    table = judged_table(
        trials,
        history_designs(calls, trials),
        history_results(calls, trials),
        question=[trial.question for trial in calls],
        state=[trial.state.value for trial in calls],
    )
    failures = pd.DataFrame({"failure": [trial.failure for trial in calls]})
    return beside(table, failures) if failures.failure.notna().any() else table
