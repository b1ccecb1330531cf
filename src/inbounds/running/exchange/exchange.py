"""Handing a batch out, and taking its results in."""

import difflib
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inbounds.domain.curves import Curve
from inbounds.errors import LIKENESS, InboundsError, warn
from inbounds.files.storage import atomic, unused
from inbounds.files.workbooks.formats import WORKBOOKS
from inbounds.files.writing import write_table
from inbounds.running.exchange.intake import Intake
from inbounds.running.exchange.placing import Placer
from inbounds.running.exchange.requests import Requests
from inbounds.running.exchange.told import ID, PREDICTED, VERDICT, ToldReader, ToldTable
from inbounds.trials.trials import Trials
from inbounds.wording import counted

USUAL_BATCH = 100

Predict = Callable[[np.ndarray], pd.DataFrame]  # as `Study.predict` does; perhaps with no columns


class Exchange:
    """`names` are the columns that results are asked for in: the `earlier` ones, and those in rules."""

    def __init__(self, trials: Trials, earlier: Sequence[str]) -> None:
        self._trials, self._schema, self._earlier = trials, trials.schema, earlier
        self.requests = Requests(trials)
        if taken := {ID, *self.names} & set(map(str, self._schema.names)):
            raise InboundsError(
                f"A batch needs the column name {min(taken)!r}. Rename that column of the data."
            )

    @property
    def names(self) -> list[str]:
        specification = self._trials.specification
        own = list(dict.fromkeys([*self._earlier, *specification.sources]))
        return own if specification.has_outputs else [VERDICT]

    def doubts(self) -> list[str]:
        """Any name in a rule that is not a column is taken for an output, and so is a misspelt one."""
        known = {str(name).lower(): name for name in [*self._schema.names, *self._trials.names]}
        doubts = []
        for name in self._trials.specification.sources:
            alike = difflib.get_close_matches(name.lower(), known, n=1, cutoff=LIKENESS)
            if alike and name not in [*self._trials.names, *self._earlier]:
                doubts.append(
                    f"A rule names {name!r}, which is not a column, so it is asked for as an output "
                    f"to measure. Did you mean {known[alike[0]]!r}?"
                )
                warn(doubts[-1])
        return doubts

    def _intake(self, told: Any, correct: bool = False) -> tuple[ToldTable, Intake]:
        rows = self.requests.rows
        asked = dict(zip(self.requests.identifiers(rows), rows, strict=True))
        table = ToldReader(
            self._schema, self.names, asked, [*self.names, *self._trials.names]
        ).read(told)
        axes = {name: curve.along for row in table.rows for name, curve in row.curves.items()}
        self._trials.specification.recognise(list(axes), axes)
        placer = Placer(self._trials, asked)
        intake = Intake(self._trials, self.requests, placer, correct)
        for row in table.rows:
            intake.add(row, table.rows)
        return table, intake

    def tell(self, told: Any, correct: bool) -> list[str]:
        """Take in a table of results, and return what to say about it."""
        table, intake = self._intake(told, correct)
        out = len(self.requests.current())
        with self._trials.file.transaction():
            intake.commit()
            # Results that trickle in get no new rows; a few stragglers do not hold up the next batch.
            if len(self.requests.current()) < out / 2:
                self.requests.end_batch()
        if intake.troubled:
            message = (
                f"{intake.troubled:,} of the told rows need your attention; the notes say why."
            )
            warn(message)
        took = f"Took the results of {intake.taken:,} of {counted(len(table.rows), 'row')}."
        return [took, *table.notes, *intake.notes()]

    def hand_out(self, wanted: np.ndarray, size: int | None, predict: Predict) -> pd.DataFrame:
        """What is left of the current batch, or else a new one with the `wanted` rows."""
        if not len(self.requests.current()):
            self.requests.begin_batch(wanted, size or USUAL_BATCH)
        return self.batch(predict)

    def batch(self, predict: Predict) -> pd.DataFrame:
        """Its open rows, each with its identifier, its results so far, and what is expected of it."""
        rows = self.requests.current()
        results = self._trials.stored(rows).select(self.names).table()
        results = results.map(lambda cell: repr(cell) if isinstance(cell, Curve) else cell)
        table = self._schema.frame(rows).join(results)
        table.insert(0, ID, self.requests.identifiers(rows))
        expected = predict(rows).map(lambda x: float(f"{x:.4g}")).add_prefix(PREDICTED)
        return table.join(expected.drop(columns=table.columns, errors="ignore"))

    def refuse_to_overwrite(self, path: Path) -> None:
        if not path.is_file() or not path.stat().st_size:
            return
        try:
            untold = self._intake(path)[1].taken
        except InboundsError:
            untold = 1
        if untold:
            raise InboundsError(
                f"{path} holds results that have not been told, or is not a batch, and would be "
                "overwritten. Tell it first, or ask for another file."
            )

    def write(self, batch: pd.DataFrame, path: Path) -> list[str]:
        """Write the batch. What the user has added to the file is kept, and the notes say where."""
        notes = []
        if path.is_file() and path.stat().st_size:
            old, intake = self._intake(path)
            same_rows = sorted(row.identifier for row in old.rows) == sorted(batch[ID])
            if same_rows and set(self.names) <= set(old.rows[0].texts) and not intake.troubled:
                return []
            for name in old.ignored:
                remarks = {row.identifier: row.texts[name] for row in old.rows}
                batch[name] = [remarks.get(each, "") for each in batch[ID]]
            if old.ignored or intake.troubled or path.suffix.lower() in WORKBOOKS:
                with atomic(copy := unused(path.with_stem(f"{path.stem}.earlier"))) as temporary:
                    shutil.copyfile(path, temporary)
                notes.append(f"{path} may have held more than results, so it is kept as {copy}.")
        write_table(batch, path)
        return notes
