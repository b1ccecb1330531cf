"""What a told table changes in the ledger. Nothing is written until `commit`."""

import math
from collections import defaultdict
from functools import partial

import numpy as np

from inbounds.domain.curves import Curve
from inbounds.running.exchange.placing import NoDesign, Placed, Placer
from inbounds.running.exchange.readings import Readings, as_results
from inbounds.running.exchange.requests import Requests
from inbounds.running.exchange.told import VERDICT, ToldRow
from inbounds.trials.entries import INVALID, UNKNOWN, VALID, Results, Source, row_key, row_keys
from inbounds.trials.trials import Trials
from inbounds.wording import IF_NOISY, counted

SHOWN = 4  # rows named in one note
MOST_CAUSES = 20
_REMARKS = {
    "new": "had changed or no identifier, and count as new designs",
    "blank": "had no results, and can be told later",
    "partial": "still lack some results, which can be told later",
    "failed": "had failures among their results, so the solver is taken to have failed",
    "forbidden": "are outside today's ranges or break a rule on columns, so they only teach",
    "known": "had been told before",
    "contradicted": "differ from what was told before, and are not verified until that is settled. "
    "Tell the right values with --correct (correct=True), or number repeated runs in a column "
    "`replicate`",
    "scattered": f"have replicates that disagree, and are judged by their mean. {IF_NOISY[:-1]}",
    "unreadable": "were not understood: a result is not a number or a verdict",
}


def _listed(labels: list[str]) -> str:
    return ", ".join(labels[:SHOWN]) + (", ..." if len(labels) > SHOWN else "")


class Intake:
    """With `correct`, what is told replaces earlier results. `taken` counts the rows that were news."""

    def __init__(self, trials: Trials, requests: Requests, placer: Placer, correct: bool) -> None:
        self._trials, self._has_outputs = trials, trials.specification.has_outputs
        self._requests = requests
        self._placer = placer
        self._correct = correct
        self._stored: dict[bytes, str] = {}
        for rows, cells in trials.file.designs("readings"):
            self._stored |= zip(row_keys(rows), (text for (text,) in cells), strict=True)
        self._changes: dict[bytes, tuple[np.ndarray, Readings]] = {}
        self._replaced: dict[bytes, Placed] = {}  # by the key of the design that was asked for
        self._curves: dict[bytes, list[tuple[str, Curve]]] = defaultdict(list)
        self._corrected: set[tuple[bytes, str, str]] = set()
        self._remarks: dict[str, list[str]] = defaultdict(list)
        self._refusals: list[str] = []
        self.taken = 0

    def _before(self, design: np.ndarray) -> Readings:
        """A ledger of an earlier release holds results, but not the readings behind them."""
        if text := self._stored.get(row_key(design)):
            return Readings.from_json(text)
        ledger, row = self._trials, design[None]
        if (state := ledger.states(row)[0]) != UNKNOWN and not self._has_outputs:
            return Readings.of({VERDICT: float(state)})
        names, outputs, measured, _ = ledger.stored(row)
        return Readings.of({names[i]: float(outputs[0, i]) for i in np.flatnonzero(measured[0])})

    def _now(self, design: np.ndarray) -> Readings:
        return self._changes.setdefault(row_key(design), (design, self._before(design)))[1]

    def _results(self, design: np.ndarray, numbers: dict[str, float]) -> Results:
        """With the curves, stored or told, whose checksums are among the `numbers`."""
        stored = self._trials.stored(design[None]).call(0, design).curves
        known = [*stored.items(), *self._curves[row_key(design)]]
        return as_results(numbers, {k: c for k, c in known if numbers.get(k) == c.checksum})

    def _state(self, design: np.ndarray, numbers: dict[str, float]) -> int:
        if self._has_outputs:
            results = self._results(design, numbers)
            return int(self._trials.specification.states(design[None], results)[0])
        if VERDICT not in numbers:
            return UNKNOWN
        return VALID if numbers[VERDICT] == 1 else INVALID  # in every replicate

    def _design(self, row: ToldRow, table: list[ToldRow]) -> np.ndarray:
        """A changed design takes the place of its request, unless that has results of its own."""
        design, asked = placed = self._placer.place(row, table)
        if asked is None:
            return design
        earlier = self._requests.replacement(asked)
        if row_key(design) == row_key(asked):
            shown = any(row.texts.get(str(name)) for name in self._trials.schema.names)
            return asked if earlier is None or shown else earlier
        if earlier is not None and row_key(earlier) == row_key(design):
            return design
        if self._requests.includes(design[None])[0] and not self._before(design).told:
            raise NoDesign(
                "It has the identifier of one design and the cells of another. Were only some of "
                "the columns sorted?"
            )
        if self._correct:
            self._now(asked if earlier is None else earlier).told.clear()
        if self._correct or (earlier is None and not self._now(asked).told):
            self._replaced.setdefault(row_key(asked), placed)
        return design

    def _merge(self, row: ToldRow, design: np.ndarray) -> Readings:
        if row.curves and row.replicate:
            raise NoDesign(
                "Curves are not averaged over replicates. Tell their mean, or use noisy=True."
            )
        readings, results = self._now(design), dict(row.results)
        self._curves[row_key(design)] += row.curves.items()
        # NaN in a DataFrame is a failure, unless the number is known or the column is yet to be done.
        in_progress = not all(map(readings.has_number, results))
        for name, untouched in row.gaps.items():
            if not readings.has_number(name) and not (untouched and in_progress):
                results[name] = math.nan
        for name, value in results.items():
            place = row_key(design), name, row.replicate
            if self._correct and place not in self._corrected:
                self._corrected.add(place)
                readings.withdraw(name, row.replicate, value)
            readings.add(name, row.replicate, value, partial(self._state, design))
        return readings

    def _take(self, row: ToldRow, design: np.ndarray) -> list[str]:
        """Returns what to remark on."""
        before = self._now(design).to_json()
        readings = self._merge(row, design)
        if set(readings.contradicted()) & set(row.results):
            self.taken += readings.to_json() != before
            return ["contradicted"]
        if readings.to_json() == before:
            return ["known"]
        self.taken += 1
        remarks = [] if self._requests.includes(design[None])[0] else ["new"]
        declared = self._trials.domain.as_declared()
        if not (declared.allows_calls(design[None]) | self._trials.is_build(design[None]))[0]:
            remarks.append("forbidden")
        if readings.disagree and self._has_outputs:
            remarks.append("scattered")
        if np.isnan(list(readings.numbers().values())).any():
            remarks.append("failed")
        elif self._state(design, readings.numbers()) == UNKNOWN:
            remarks.append("partial")
        return remarks

    def add(self, row: ToldRow, table: list[ToldRow]) -> None:
        if set(row.unreadable) - set(map(str, self._trials.schema.names)):
            remarks = ["unreadable"]
        elif not row.results and not row.gaps:
            remarks = ["blank"]
        else:
            try:
                remarks = self._take(row, self._design(row, table))
            except NoDesign as cause:
                remarks = []
                self._refusals.append(f"Nothing was taken from {row.label}: {cause}")
        for remark in remarks:
            self._remarks[remark].append(row.label)

    @property
    def troubled(self) -> int:
        """The rows that were refused, not understood or contradicted."""
        kinds = "unreadable", "contradicted"
        return len(self._refusals) + sum(len(self._remarks.get(kind, ())) for kind in kinds)

    def notes(self) -> list[str]:
        notes = [
            f"{len(labels):,} of the rows {_REMARKS[kind]} ({_listed(labels)})."
            for kind, labels in self._remarks.items()
        ]
        notes += self._refusals[:MOST_CAUSES]
        if (more := len(self._refusals) - MOST_CAUSES) > 0:
            notes.append(f"Nothing was taken from {counted(more, 'more row')}.")
        return notes

    def commit(self) -> None:
        ledger, requests = self._trials, self._requests
        prepaid = set()
        for design, asked in self._replaced.values():
            if asked is not None and not self._now(asked).told:
                requests.replace(asked, design)
                prepaid.add(row_key(design))
        for key, (design, readings) in self._changes.items():
            before, row = self._before(design), design[None]
            if readings.to_json() == before.to_json():
                continue
            paid = key in prepaid or requests.is_out(row)[0] or bool(before.told)
            calls = max(0, readings.runs - before.runs) + (0 if paid else 1)
            requests.add(row[~requests.includes(row)], row.repeat(calls, 0))
            numbers = readings.numbers()
            results = self._results(design, numbers) if self._has_outputs else None
            ledger.record(row, np.array([self._state(design, numbers)]), Source.TOLD, results)
            ledger.file.add_designs("readings", row, [readings.to_json()])
