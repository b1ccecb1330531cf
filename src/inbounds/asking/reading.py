"""The user's data, as a domain and the results that came with it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inbounds.asking.question import Description, Question, several
from inbounds.domain.catalogue import with_retired
from inbounds.domain.domain import Domain, SpaceDomain
from inbounds.domain.encodings.style import Style
from inbounds.domain.foreign import as_pandas, is_polars
from inbounds.domain.schema import Schema, infer_schema
from inbounds.domain.space import Space
from inbounds.errors import CheckerError, InboundsError, suggestion
from inbounds.running.answers import as_outputs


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
    for name in names:
        if name not in data.columns:
            raise InboundsError(
                f"There is no column {name!r} of results. {suggestion(name, data.columns)}"
            )
    try:
        return data[[c for c in data.columns if c not in names]], as_outputs(data[names], len(data))
    except CheckerError as error:
        raise InboundsError(f"In the earlier results: {error}") from error


def _from_table(given: Description, question: Question, style: Style) -> Data:
    data, earlier = _without_results(given.data, several(given.outputs))
    labels, notes = question.edit.labels if question.edit else None, list[str]()
    if given.base:
        schema = given.base._sampler.schema
        values = given.base._stand_ins() if data is None else schema.values(data, labels)
    else:
        # A column that a rule or a question names is never taken for row numbers.
        texts = " ".join([*several(given.rules), *question.mentions])
        names = map(str, getattr(data, "columns", ()))
        named = [name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", texts)]
        schema, notes = infer_schema(data, labels, style.types_by_values, named)
        values = schema.values(data, labels)
    return Data(Domain(schema, [], values), earlier, notes)


def _from_space(given: Description, question: Question, before: Schema | None) -> Data:
    space, outputs = given.data._including(question.given), several(given.outputs)
    if given.base or question.edit:
        raise InboundsError("base= and edit= need a table or images, not a Space.")
    if outputs and space.examples is None:
        raise InboundsError("outputs= names columns of examples. Give Space(..., examples=).")
    designs, earlier = _without_results(space.examples, outputs)
    notes = [
        f"Left out column {name!r} of the examples: it is not in the Space or in outputs."
        for name in getattr(designs, "columns", ())
        if name not in space.columns
    ]
    if added := [name for name in space.columns if name not in given.data.columns]:
        notes.append(
            f"The Space lacks {', '.join(added)}, so each design gets that as it is given."
        )
    old = {column.name: column for column in before.columns} if before else {}
    columns = (with_retired(each, old.get(each.name, each)) for each in space._schema.columns)
    schema, examples = replace(space._schema, columns=tuple(columns)), space._values
    if len(examples):
        examples = schema.values(space.examples, strict=False)
    domain = SpaceDomain.of(schema, [], examples, space._axes)
    return Data(replace(domain, examples=domain.canonical(domain.examples)), earlier, notes)


def read_data(
    given: Description, question: Question, style: Style, before: Schema | None = None
) -> Data:
    """`before` are the columns as the run folder last had them."""
    if isinstance(given.data, Data):  # as a run folder has it
        return given.data
    if isinstance(given.data, Space):
        return _from_space(given, question, before)
    if given.base is not None and not hasattr(given.base, "_sampler"):
        raise InboundsError("base must be a fitted model; inbounds.load reads one from a file.")
    return _from_table(given, question, style)


def read_designs(designs: Any, domain: Domain) -> tuple[np.ndarray, pd.Index]:
    """The values and the index of rows like the data, or of one design as a dict or a Series."""
    if domain.schema.is_image:
        raise InboundsError("This takes designs of a table or a Space. For images, use fit.")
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
    schema = domain.schema
    values = domain.canonical(schema.values(designs))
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
