"""The trials: the one place that says what is known of a design, under today's rules."""

import numpy as np
import pandas as pd

from inbounds.domain.domain import Domain
from inbounds.domain.rules.margins import margins
from inbounds.domain.rules.rules import Formula
from inbounds.errors import InboundsError
from inbounds.trials.curves import refuse_undefined, tightest_place
from inbounds.trials.entries import (
    ANSWERED,
    CALLED,
    INVALID,
    UNKNOWN,
    Results,
    Source,
    among,
    row_keys,
)
from inbounds.trials.file import LedgerFile, NoFile
from inbounds.trials.ledger import Ledger
from inbounds.trials.numbering import NUMBER, Numbering
from inbounds.trials.specification import Specification

SOLVER, CHECK = "the solver converges", "the check"


class Trials(Ledger):
    """A ledger, as one question sees it: from its `domain`, and judged by its `specification`."""

    def __init__(
        self,
        domain: Domain,
        specification: Specification,
        file: LedgerFile | None = None,
        key: str = "",
    ) -> None:
        super().__init__(domain.examples, file, key)
        self.domain, self.specification, self.schema = domain, specification, domain.schema
        self._builds = {key for rows, _ in self.file.designs("builds") for key in row_keys(rows)}
        self._in_memory: Numbering | None = None  # with no file, from its first use
        specification.recognise(self.names, self.axes)
        places = [self._places[key] for key in self._outputs]
        # Verdicts follow from outputs, so they are made anew for today's limits.
        if places and specification.has_outputs:
            values = self._values[places]
            self._states[places] = specification.states(values, self.results(values))

    def results(self, values: np.ndarray) -> Results:
        """What is stored of them, with the reductions of curves that today's rules and aims name."""
        return self.specification.reduced(values, self.stored(values))

    @property
    def number_names(self) -> list[str]:
        """The outputs that are no curves, and then those reductions."""
        return self.results(self.schema.no_values()).number_names if self.names else []

    @property
    def by_call(self) -> "Trials":
        """With an entry for each call."""
        return self

    def numbering(self) -> Numbering:
        with self.lock:
            if not isinstance(self.file, NoFile):
                return Numbering.of(self.file, self.domain.variation)
            self._in_memory = numbering = self._in_memory or Numbering(self.domain.variation)
            numbering.extend((rows := self.rows())[numbering(rows) == 0])
            return numbering

    def number_of_next(self, call: np.ndarray) -> int:
        """That of a design, (1, columns), which is about to be sent."""
        (numbering := self.numbering()).extend(call)
        return int(numbering(call)[0])

    def numbers(self, designs: np.ndarray) -> pd.DataFrame:
        """As a column, which is empty for a design that has none."""
        numbers = pd.Series(self.by_call.numbering()(designs), dtype="Int64", name=NUMBER)
        return numbers.mask(numbers == 0).to_frame()

    def refuse_misreading(self, values: np.ndarray) -> None:
        """Raise if a rule or an aim does not suit the outputs, of which `values` have the newest."""
        self._refuse_ambiguous_names(values)
        if self.names and self.specification.reductions:
            calls = self.rows(*ANSWERED)
            refuse_undefined(self.specification, calls, self.stored(calls))
        self.specification.refuse_curves_as_numbers()

    def tightest_places(self, text: str, design: np.ndarray) -> str:
        """Where on their axes the curves of a rule or an aim are tightest, in any case; or ""."""
        if text not in [*self.specification.texts, *(aim.text for aim in self.specification.aims)]:
            return ""
        calls = self.domain.variation.in_every_case(design[None])
        results, names = self.by_call.stored(calls), self.specification.outputs_of(text)
        places = (tightest_place(name, self.specification, calls, results) for name in names)
        return " and ".join(dict.fromkeys(filter(None, places)))

    def _refuse_ambiguous_names(self, values: np.ndarray) -> None:
        """A rule must not be judged by a catalogue's column where an output of that name was meant."""
        if not any(
            name in column.described for column in self.schema.columns for name in self.names
        ):
            return
        rules = [*self.domain.rules, *self.specification.rules, *self.specification.formulas]
        for name in set(self.names).intersection(
            name for rule in rules for name in rule.properties
        ):
            given = self.results(values).select([name]).outputs[:, 0]
            if (
                ~np.isclose(Formula(name, self.schema)(values), given, atol=0) & ~np.isnan(given)
            ).any():
                owner = next(c.name for c in self.schema.columns if name in c.described)
                raise InboundsError(
                    f"{name!r} is both an output and a column of the catalogue {owner!r}. Rename the "
                    f"output or, if the catalogue's is meant, write {owner}.{name}."
                )

    def rule_out(self, invalid: np.ndarray) -> None:
        """The user says today that these fail. A result that one has is kept, and nothing is written."""
        keys = row_keys(invalid)
        new = invalid[[key not in self._places for key in keys]]
        self._remember(new, INVALID, Source.GIVEN, [None] * len(new), [False] * len(new))
        self._states[[self._places[key] for key in keys]] = INVALID

    def doubt_all(self) -> None:
        self._states[:] = UNKNOWN

    def add_builds(self, rows: np.ndarray) -> None:
        """Before they are called. They are off size, may leave the domain, and are no designs."""
        with self.lock:
            is_new = np.array([key not in self._builds for key in row_keys(rows)], dtype=bool)
            new = rows[is_new & (self.states(rows) == UNKNOWN)]
            self.file.add_designs("builds", new)
            self._builds |= set(row_keys(new))

    def is_build(self, rows: np.ndarray) -> np.ndarray:
        variation, is_marked = self.domain.variation, np.zeros(len(rows), dtype=bool)
        if self._builds:
            is_marked[:] = [key in self._builds for key in row_keys(rows)]
        return is_marked | variation.is_off_median(rows) if variation.uncertain else is_marked

    def may_call(self, rows: np.ndarray) -> np.ndarray:
        return self.domain.allows_calls(rows) | self.is_build(rows)

    def passing(self) -> np.ndarray:
        """The designs that may be called verified, oldest first."""
        with self.lock:
            (values, verdicts), told = self.entries(*ANSWERED), self.rows(Source.TOLD)
        allowed = self.domain.allows(values)
        if len(told):
            allowed |= among(values, told[self.domain.as_declared().allows(told)])
        return values[verdicts & allowed & ~self.is_build(values)]

    def tried(self) -> tuple[np.ndarray, np.ndarray]:
        """The allowed designs that the check has had its word on, and whether each passes."""
        values, verdicts = self.entries(*CALLED)
        allowed = self.domain.allows(values) & ~self.is_build(values)
        return values[allowed], verdicts[allowed]

    def incomplete(self) -> np.ndarray:
        """The allowed calls that lack an output which today's rules or aims name, and break no rule."""
        calls = self.rows(*ANSWERED)
        calls = calls[self.states(calls) == UNKNOWN]
        return calls[self.domain.allows_calls(calls) & ~self.is_build(calls)]

    def unknown(self, values: np.ndarray) -> np.ndarray:
        """The distinct, allowed ones among `values` that have no verdict."""
        first = {key: i for i, key in reversed(list(enumerate(row_keys(values))))}
        values = values[sorted(first.values())]
        return values[(self.states(values) == UNKNOWN) & self.may_call(values)]

    def results_by_case(self, designs: np.ndarray) -> Results:
        """With a row for each design in each case."""
        return self.results(self.domain.variation.in_every_case(designs))

    def costs(self, values: np.ndarray) -> np.ndarray:
        """Each aim's, shape (n, aims). Less is better."""
        return self.specification.costs(values, self.results(values))

    def margins(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """For each rule, on outputs or on columns, the slack of the designs."""
        on_outputs = self.specification.margins(values, self.results(values))
        return on_outputs | {rule.text: margins(rule, values) for rule in self.domain.rules}

    def broken(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """For each limit on outputs, the designs that are known to break it."""
        return self.specification.broken(values, self.results(values))

    def failures(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """For each reason to fail the check, the designs that are known to have it."""
        results = self.results(values)
        found = {text: rows & ~results.failed for text, rows in self.broken(values).items()}
        found[SOLVER] = results.failed
        explained = np.any(list(found.values()), axis=0)
        return found | {CHECK: (self.states(values) == INVALID) & ~explained}

    def note_on_infinity(self, values: np.ndarray) -> str:
        """What to say if any of `values` pass with an infinite output."""
        counts = self.specification.passing_by_infinity(values, self.results(values))
        listed = ", ".join(f"{name} is infinite in {count:,}" for name, count in counts.items())
        remedy = "If that stands for a failure, have the simulator return NaN there."
        return f"Among the rows that pass, {listed}. {remedy}" if counts else ""
