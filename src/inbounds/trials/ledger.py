"""Every verdict and output so far, in memory and, for a run folder, in its file."""

import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from inbounds.domain.curves import Curve
from inbounds.errors import InboundsError, OtherChecker, RecheckQueued, StillQueued
from inbounds.trials.curves import as_bytes, from_bytes
from inbounds.trials.entries import (
    CALLED,
    INVALID,
    UNKNOWN,
    VALID,
    Results,
    Source,
    objects,
    row_key,
    row_keys,
)
from inbounds.trials.failures import Failure, FailureKind
from inbounds.trials.file import LedgerFile, NoFile

F = TypeVar("F", bound=Callable[..., Any])
MOST_CELLS = 100_000_000  # of the newest rows: all that a critic is trained on
CURVES_AT_A_TIME = 16  # calls, as they are read
_ENDINGS: dict[type, str] = {
    OtherChecker: "refused",
    StillQueued: "waiting",
    RecheckQueued: "testing",
}
Outputs = tuple[np.ndarray, np.ndarray]  # one row's numbers, and which of them were measured


def _locked(method: F) -> F:
    """Answers are recorded by one thread while another learns from them."""

    @wraps(method)
    def locked(ledger: "Ledger", *arguments: Any, **keywords: Any) -> Any:
        with ledger.lock:
            return method(ledger, *arguments, **keywords)

    return cast(F, locked)


def _enlarged(array: np.ndarray, rows: int) -> np.ndarray:
    larger = np.empty((rows, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def stored_outputs(outputs: bytes | None, measured: bytes | None) -> Outputs | None:
    if outputs is None:
        return None
    numbers = np.frombuffer(outputs)
    return numbers, np.frombuffer(measured, bool) if measured else np.ones(len(numbers), bool)


def stored_failure(
    source: int, outputs: Outputs | None, kind: str | None, message: str | None
) -> Failure | None:
    """How an entry's call failed, if it did. Before version 5, a ledger held no `kind` or `message`."""
    if kind or source == Source.FAILED:
        return Failure(FailureKind(kind or FailureKind.CRASHED), message or "")
    has_nan = outputs is not None and np.isnan(outputs[0][outputs[1]]).any()
    return Failure(FailureKind.NAN) if has_nan and source != Source.GIVEN else None


class Ledger:
    """Each row has one entry. A later answer replaces it, and the file keeps the earlier one too.

    `calls` counts rows when they are sent, so those lost in a crash are still paid for. Of those,
    `own_calls` were for the question with the given `key`, whenever it was asked, and `old_calls`
    date from before questions were recorded. `names` are the outputs that any row has had, and `axes`
    has the name of the axis of each that is a curve.
    """

    def __init__(self, like: np.ndarray, file: LedgerFile | None = None, key: str = "") -> None:
        """`like` is any array of values, for its width and dtype."""
        self.file, self.lock = file or NoFile(), threading.RLock()
        self.names: list[str] = self.file.column("names", "name")
        keys = self.file.column("questions", "key")
        batches = self.file.rows("calls", "rows, question")
        is_own = [False, *(bool(asker) and keys[asker - 1] == key for _, asker in batches)]
        self.calls = sum(rows for rows, _ in batches)
        self.own_calls = sum(rows for rows, _ in itertools.compress(batches, is_own[1:]))
        self.old_calls = sum(rows for rows, asker in batches if not asker)
        self._is_own_batch = is_own
        self.repeats_last_question = self.own_calls > 0 and keys[-1:] == [key]
        self._batches, self._asker, self.key = len(batches), len(keys) + 1, key

        self.on_change: Callable[[], object] = lambda: None
        self.revision = 0  # the answers so far, those that replace others too
        self._places: dict[bytes, int] = {}
        self._outputs: dict[bytes, Outputs] = {}  # as many as there were names at the time
        self._curves: dict[bytes, dict[str, Curve]] = {}
        self.axes: dict[str, str] = {}
        self._shared_axes: dict[str, np.ndarray] = {}  # the last of each curve, which others reuse
        self._failures: dict[bytes, list[Failure]] = {}  # every failed call of a row
        self._failed_at: dict[bytes, int] = {}  # the revision, if its latest call failed
        self._answered_at = 0  # the revision of the latest call that did not fail
        self._values = like[:0].copy()  # these four arrays have spare rows
        self._states, self._sources = np.zeros(0, np.int8), np.zeros(0, np.int8)
        self._is_own = np.zeros(0, bool)
        for values, cells in self.file.designs("verdicts"):
            states, sources = ([entry[i] for entry in cells] for i in (0, 1))
            outputs = [stored_outputs(*entry[2:4]) for entry in cells]
            self._remember(values, states, sources, outputs, [is_own[entry[4]] for entry in cells])
            self._note_failures(values, sources, [entry[5:7] for entry in cells], outputs)
            self.keep_newest(MOST_CELLS // like.shape[1])
        for values, cells in self.file.designs("curves", CURVES_AT_A_TIME):
            for row, (stored,) in zip(row_keys(values), cells, strict=True):
                self._remember_curves(row, from_bytes(stored))

    def __len__(self) -> int:
        return len(self._places)

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self._values, self._states, self._sources, self._is_own

    def _remember(
        self,
        values: np.ndarray,
        states: Any,
        sources: Any,
        outputs: Sequence[Outputs | None],
        is_own: Sequence[bool],
    ) -> None:
        keys, known, self.revision = row_keys(values), len(self), self.revision + len(values)
        places = [self._places.setdefault(key, len(self._places)) for key in keys]
        if len(self) > len(self._values):
            self._values, self._states, self._sources, self._is_own = (
                _enlarged(each, 2 * len(self))  # untouched pages take no memory
                for each in self._arrays
            )
        self._values[places], self._states[places], self._sources[places] = values, states, sources
        _, first = np.unique(places, return_index=True)
        for i in first:  # a design belongs to the question that first paid for it
            if places[i] >= known:
                self._is_own[places[i]] = is_own[i]
        for key, numbers in zip(keys, outputs, strict=True):
            if numbers:
                self._outputs[key] = numbers
            else:
                self._outputs.pop(key, None)

    def _remember_curves(self, key: bytes, curves: Mapping[str, Curve]) -> None:
        self._curves[key] = own = dict(curves)
        for name, curve in curves.items():
            self.axes[name] = curve.along or self.axes.get(name, "")
            if not np.array_equal(curve.axis, self._shared_axes.get(name, ())):
                self._shared_axes[name] = curve.axis.copy()
            axis = self._shared_axes.get(name, curve.axis)
            own[name] = replace(curve, axis=axis, values=curve.values.copy())

    def _note_failures(
        self,
        values: np.ndarray,
        sources: Sequence[int],
        failures: Sequence[tuple[str | None, str | None]],
        outputs: Sequence[Outputs | None],
    ) -> None:
        """For the entries that `_remember` has just taken."""
        entries = zip(row_keys(values), sources, failures, outputs, strict=True)
        for revision, (key, source, stored, numbers) in enumerate(
            entries, self.revision - len(values) + 1
        ):
            if source in (Source.TOLD, Source.GIVEN):  # which stand for all that came before
                self._failures.pop(key, None)
            if failure := stored_failure(source, numbers, *stored):
                self._failures.setdefault(key, []).append(failure)
                self._failed_at[key] = revision
            else:
                self._failed_at.pop(key, None)
                self._answered_at = revision

    def failures_of(self, key: bytes) -> list[Failure]:
        """One for each failed call of the row with this key, oldest first."""
        return self._failures.get(key, [])

    def has_answered_since(self, key: bytes) -> bool:
        """Whether any call has worked since this row's latest failure."""
        return self._answered_at > self._failed_at.get(key, 0)

    @property
    @_locked
    def recovered(self) -> int:
        """The rows that failed, and then worked when they were run again."""
        return len(self._failures) - len(self._failed_at)

    @_locked
    def chance_causes(self) -> set[str]:
        """The causes of failure after which a row has worked, which are thus known to be chance."""
        return {own[-1].cause for key, own in self._failures.items() if key not in self._failed_at}

    @_locked
    def failure_counts(self) -> dict[str, int]:
        """The failed calls by their kind, the commonest first."""
        kinds = Counter(each.kind.value for own in self._failures.values() for each in own)
        return dict(kinds.most_common())

    @_locked
    def failed_rows(self) -> np.ndarray:
        """Those whose latest call failed in any way, oldest first."""
        rows = self.rows(*CALLED)
        return rows[np.array([key in self._failed_at for key in row_keys(rows)], dtype=bool)]

    @_locked
    def reopen(self, values: np.ndarray) -> None:
        """Count these rows as unknown, so that they can be called again. The file is not changed."""
        self._states[[self._places[key] for key in row_keys(values)]] = UNKNOWN
        self.revision += len(values)

    @contextmanager
    def question(self, words: str) -> Iterator[None]:
        """Calls are made within this block. A question that it leaves unended was interrupted."""
        self.file.add("questions", [(self.key, words, None)])
        try:
            yield
        except BaseException as error:
            with suppress(InboundsError):  # the first error is the one to report
                self.end(_ENDINGS.get(type(error), "interrupted"))
            raise

    def end(self, ending: str) -> None:
        self.file.end_question(self._asker, ending)

    @property
    def number(self) -> int:
        """Of the question, among the different ones that have been asked."""
        return (
            list(dict.fromkeys([*self.file.column("questions", "key"), self.key])).index(self.key)
            + 1
        )

    @_locked
    def spend(self, rows: int, designs: np.ndarray | None = None) -> None:
        """Count calls before they are made. `designs` are their rows, if those are worth keeping."""
        sent = None if designs is None else b"".join(self.file.encoded(designs))
        self.file.add("calls", [(rows, self._asker, sent)])
        self.calls, self.own_calls = self.calls + rows, self.own_calls + rows
        self._batches += 1
        self._is_own_batch.append(True)
        self.on_change()

    @_locked
    def sent_by_question(self) -> np.ndarray:
        """The distinct rows that it has paid for, whenever it was asked."""
        own = itertools.compress(self.file.sent(), self._is_own_batch[1:])
        values, held = self.file.codebook.from_file(list(dict.fromkeys(itertools.chain(*own))))
        return values[held]

    @property
    def next_batch(self) -> int:
        """The place among the file's calls that the next `spend` takes."""
        return self._batches + 1

    @_locked
    def refund(self, batch: int, rows: int) -> None:
        """The calls at this place were never made."""
        self.file.empty_batch(batch)
        self.calls -= rows
        self.own_calls -= rows * self._is_own_batch[batch]
        self.on_change()

    @_locked
    def record(
        self,
        values: np.ndarray,
        states: np.ndarray,
        source: Source = Source.ASKED,
        results: Results | None = None,
        failure: Failure | None = None,
    ) -> None:
        """`states` may be booleans. They are in memory before a write to the file can fail."""
        new_names = [name for name in results.names if name not in self.names] if results else []
        self.names = self.names + new_names
        outputs: list[Outputs | None] = [None] * len(values)
        if results:
            results = results.select(self.names)
            outputs = list(zip(results.outputs, results.measured, strict=True))
        self._remember(values, states, source, outputs, [True] * len(values))
        kind, message = failure or (None, None)
        self._note_failures(
            values, [source] * len(values), [(kind, message)] * len(values), outputs
        )
        curves = (
            [results.call(i, row).curves for i, row in enumerate(values)]
            if results and results.curves
            else []
        )
        for key, own in zip(row_keys(values) if curves else (), curves, strict=True):
            self._remember_curves(key, own)
        with self.file.transaction():
            self.file.add("names", [(name,) for name in new_names])
            self.file.add_designs("curves", values[: len(curves)], list(map(as_bytes, curves)))
            self.file.add_designs(
                "verdicts",
                values,
                states.astype(int).tolist(),
                [int(source)] * len(values),
                [each and each[0].tobytes() for each in outputs],
                [each and each[1].tobytes() for each in outputs],
                [self._batches] * len(values),
                [kind] * len(values),
                [message] * len(values),
            )
        self.on_change()

    @_locked
    def lookup(self, keys: list[bytes]) -> np.ndarray:
        """The state of each row: `VALID`, `INVALID` or `UNKNOWN`."""
        places = np.array([self._places.get(key, -1) for key in keys], dtype=int)
        states = np.full(len(keys), UNKNOWN, np.int8)
        states[places >= 0] = self._states[places[places >= 0]]
        return states

    def states(self, values: np.ndarray) -> np.ndarray:
        return self.lookup(row_keys(values))

    def source(self, row: np.ndarray) -> Source:
        return Source(self._sources[self._places[row_key(row)]])

    @_locked
    def stored(self, values: np.ndarray) -> Results:
        """A row that is invalid with no outputs at all, as after a crash, has failed in each."""
        keys, shape = row_keys(values), (len(values), len(self.names))
        outputs, measured = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
        for i, (key, state) in enumerate(zip(keys, self.lookup(keys), strict=True)):
            if key in self._outputs:
                numbers, known = self._outputs[key]
                outputs[i, : len(numbers)], measured[i, : len(numbers)] = numbers, known
            elif state == INVALID:
                measured[i] = True
        own = [
            self._curves.get(key, {}) if key in self._outputs else {} for key in keys if self.axes
        ]
        curves = {name: objects(each.get(name) for each in own) for name in self.axes}
        for name, each in curves.items():
            each[~measured[:, self.names.index(name)]] = None
        return Results(self.names, outputs, measured, curves)

    def _from(self, sources: Sequence[Source]) -> np.ndarray:
        found = self._sources[: len(self)]
        return np.isin(found, sources) if sources else found != Source.WITHHELD

    @_locked
    def rows(self, *sources: Source) -> np.ndarray:
        """The rows from `sources`, judged or not, oldest first; by default all that are not withheld."""
        return self._values[: len(self)][self._from(sources)]

    @_locked
    def entries(self, *sources: Source) -> tuple[np.ndarray, np.ndarray]:
        """Those of `rows` that have a verdict, and their verdicts."""
        values, states = self._values[: len(self)], self._states[: len(self)]
        wanted = self._from(sources) & (states != UNKNOWN)
        return values if wanted.all() else values[wanted], states[wanted] == VALID

    @_locked
    def own(self) -> np.ndarray:
        """The rows that the check first answered for this question, oldest first."""
        return self._values[: len(self)][self._from(CALLED) & self._is_own[: len(self)]]

    @_locked
    def all_passed(self) -> bool:
        return not (self._states[: len(self)][self._from(())] == INVALID).any()

    @_locked
    def keep_newest(self, rows: int) -> None:
        """Forget older rows once there are a quarter more than `rows`. The file still has them."""
        if len(self) <= rows + rows // 4:
            return
        first = len(self) - rows
        for array in self._arrays:
            for start in range(0, rows, first):  # parts that do not overlap need no spare copy
                stop = min(start + first, rows)
                array[start:stop] = array[first + start : first + stop]
        self._places = {key: place - first for key, place in self._places.items() if place >= first}
        self._outputs = {key: each for key, each in self._outputs.items() if key in self._places}
