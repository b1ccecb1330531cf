"""The user's data, as a domain and the results that came with it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.asking.question import Description, Question, several
from inbounds.domain.catalogue import with_retired
from inbounds.domain.curves import point_columns
from inbounds.domain.domain import Domain, SpaceDomain
from inbounds.domain.encodings.style import Style
from inbounds.domain.foreign import as_pandas, is_polars
from inbounds.domain.schema import Schema, infer_schema
from inbounds.domain.space import Space
from inbounds.domain.variation import Varied, read_variation
from inbounds.errors import CheckerError, InboundsError, suggestion
from inbounds.running.answers import as_outputs
from inbounds.trials.curves import refuse_bad_axes
from inbounds.trials.entries import Results


class Data(NamedTuple):
    """The `domain` has no rules yet. `earlier` are the results of its examples."""

    domain: Domain
    earlier: pd.DataFrame
    notes: list[str]


def _without_results(data: Any, names: list[Any]) -> tuple[Any, pd.DataFrame]:
    """The design columns of `data`, and those that hold earlier results."""
    if not names:
        return data, pd.DataFrame()
    if not isinstance(data, pd.DataFrame) and not is_polars(data):
        raise InboundsError("outputs= names columns, so the data must be a DataFrame.")
    points = point_columns(data.columns)
    names = [each for name in names for each in points.get(name, [name])]
    for name in names:
        if name not in data.columns:
            raise InboundsError(
                f"There is no column {name!r} of results. {suggestion(name, data.columns)}"
            )
    try:
        refuse_bad_axes(Results.of(earlier := as_outputs(data[names], len(data))))
        return data[[c for c in data.columns if c not in names]], earlier
    except CheckerError as error:
        raise InboundsError(f"In the earlier results: {error}") from error


def _varied(description: Description, schema: Schema) -> Varied:
    return read_variation(
        schema,
        description.cases,
        description.tolerances,
        description.uncertain,
        description.noisy,
        description.correlations,
    )


def _refuse_results_of_no_case(varied: Varied, examples: Any, earlier: pd.DataFrame) -> None:
    names = [varied.schema.names[i] for i in varied.variation.case_columns]
    if len(earlier.columns) and (missing := [name for name in names if name not in examples]):
        raise InboundsError(
            f"The earlier results do not say for which {missing[0]} they hold. Add that column. "
            "They can then be told, or be the examples of a Space."
        )


def _from_table(description: Description, question: Question, style: Style) -> Data:
    data, earlier = _without_results(description.data, several(description.outputs))
    labels, notes = question.edit.labels if question.edit else None, list[str]()
    if base := description.as_base:
        schema = base.schema
        values = base.draw_rows() if data is None else schema.values(data, labels)
    else:
        # A column that a rule or a question names is never taken for row numbers.
        texts = " ".join([*several(description.rules), *question.mentions])
        names = map(str, getattr(data, "columns", ()))
        named = [name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", texts)]
        schema, notes = infer_schema(data, labels, style.types_by_values, named)
        values = schema.values(data, labels)
    varied = _varied(description, schema)
    _refuse_results_of_no_case(varied, (), earlier)
    if varied.variation.columns and description.base:
        raise InboundsError("A base knows no cases, uncertain inputs or noise. Leave it out.")
    domain = Domain(schema, [], values).varied(varied)
    if len(earlier.columns):  # which are taken to be at the medians of any uncertain inputs
        domain = replace(domain, examples=varied.variation.designs(domain.examples))
    return Data(domain, earlier, notes)


def _from_space(description: Description, question: Question, before: Schema | None) -> Data:
    space, outputs = description.data._including(question.given), several(description.outputs)
    if description.base or question.edit:
        raise InboundsError("base= and edit= need a table or images, not a Space.")
    if outputs and space.examples is None:
        raise InboundsError("outputs= names columns of examples. Give Space(..., examples=).")
    designs, earlier = _without_results(space.examples, outputs)
    old = {column.name: column for column in before.columns} if before else {}
    columns = (with_retired(each, old.get(each.name, each)) for each in space._schema.columns)
    varied = _varied(description, replace(space._schema, columns=tuple(columns)))
    _refuse_results_of_no_case(varied, designs, earlier)
    notes = [
        f"Left out column {name!r} of the examples: it is not in the Space or in outputs."
        for name in getattr(designs, "columns", ())
        if name not in varied.schema.names
    ]
    if added := [name for name in space.columns if name not in description.data.columns]:
        spelt = {str(name).lower(): name for name in description.data.columns}
        for name in (name for name in added if name.lower() in spelt):
            raise InboundsError(
                f"There is no column {name!r}. Did you mean {spelt[name.lower()]!r}?"
            )
        notes.append(
            f"The Space lacks {', '.join(added)}, so each design gets that as it is given."
        )
    examples = varied.schema.no_values()
    if len(space._values):
        examples = varied.schema.values(space.examples, strict=False)
    domain = SpaceDomain.of(space._schema, [], examples, space._axes).varied(varied)
    return Data(replace(domain, examples=domain.canonical(domain.examples)), earlier, notes)


def read_data(
    description: Description, question: Question, style: Style, before: Schema | None = None
) -> Data:
    """`before` are the columns as the run folder last had them."""
    if isinstance(description.data, Data):  # as a run folder has it
        return description.data
    if isinstance(description.data, Space):
        return _from_space(description, question, before)
    return _from_table(description, question, style)


def _as_rows(designs: Any) -> Any:
    designs = as_pandas(designs)
    if isinstance(designs, pd.Series):
        designs = pd.DataFrame([designs.to_dict()], [0 if designs.name is None else designs.name])
    elif isinstance(designs, Mapping):
        designs = pd.DataFrame([designs])
    elif isinstance(designs, list) and all(isinstance(row, Mapping) for row in designs):
        designs = pd.DataFrame(designs)
    elif isinstance(designs, list) and len(set(map(np.shape, designs))) > 1:
        raise InboundsError("The designs differ in length. Give each a value for every column.")
    elif np.ndim(designs) == 1:
        designs = np.asarray(designs)[None]
    if not np.ndim(designs) or not len(designs):
        raise InboundsError("Give at least one design, with the columns of the data.")
    return designs


def read_designs(designs: Any, domain: Domain) -> tuple[np.ndarray, pd.Index]:
    """The values and the index of rows like the data, or of one design as a dict or a Series.

    Columns of cases or uncertain inputs are passed over.
    """
    domain.schema.require_table("This takes designs of a table or a Space. For images, use fit.")
    designs = _as_rows(designs)
    schema = domain.schema
    own = schema.designs.values(designs)
    unstated = np.full((len(own), len(domain.variation.columns)), np.nan)
    values = domain.canonical(np.hstack([own, unstated]))
    labels = designs.index if isinstance(designs, pd.DataFrame) else pd.RangeIndex(len(values))
    for row, i in np.argwhere(domain.gaps(values))[:1]:
        raise InboundsError(f"Design {labels[row]} has no {schema.names[i]}. Fill that cell in.")
    for column, cells in zip(schema.columns, values.T, strict=True):
        if column.type_name == "integer" and not column.holds(cells).all():
            raise InboundsError(
                f"Column {column.name!r} holds whole numbers, but a design has "
                f"{cells[column.holds(cells).argmin()]}. Round it, or make that column of the data float."
            )
    return values, labels


def stated_calls(rows: Any, designs: np.ndarray, domain: Domain) -> np.ndarray:
    """The `designs` that `rows` hold, in the circumstances that those state; or else in every case."""
    variation, stated = domain.variation, np.full(designs.shape, np.nan)
    if not variation.columns:
        return designs
    if isinstance(table := _as_rows(rows), pd.DataFrame):
        stated = domain.schema.values(table)
    calls = variation.unrepeated(domain.canonical(np.where(np.isnan(stated), designs, stated)))
    return (
        variation.in_every_case(calls)
        if np.isnan(stated[:, variation.case_columns]).any()
        else calls
    )
