"""Making the encoding that suits a schema: from data, or from a saved model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.encodings.box import BoxEncoding
from inbounds.domain.encodings.encoding import Encoding, LabelledEncoding, PixelEncoding, within
from inbounds.domain.encodings.numbers import Numbers
from inbounds.domain.encodings.structured import Reduction, StructuredEncoding
from inbounds.domain.encodings.style import Style
from inbounds.domain.encodings.table import TableEncoding, table_layout
from inbounds.domain.rules.rules import Rule
from inbounds.domain.schema import ImageSchema, Schema
from inbounds.domain.structure.discovery import find_structure
from inbounds.errors import InboundsError

MAX_DIMENSIONS = 4_000


def _pixels(schema: Schema, cells: np.ndarray, style: Style) -> PixelEncoding:
    low, high = (0, 255) if schema.dtype == "uint8" else (float(cells.min()), float(cells.max()))
    scaled = style.rescales or "float" not in schema.dtype
    return PixelEncoding(
        schema, {"low": low, "high": high if high > low else low + 1, "scaled": scaled}
    )


def _table(schema: Schema, cells: np.ndarray, style: Style, conditions: list[int]) -> TableEncoding:
    numeric = [i for i, column in enumerate(schema.columns) if column.kind != "category"]
    table = cells if len(numeric) == cells.shape[1] else cells[:, numeric]
    numbers = Numbers.fit(
        table, [schema.columns[i] for i in numeric], np.isin(numeric, conditions), style
    )
    return TableEncoding(schema, table_layout(schema, cells, conditions), numbers)


def _structured(
    schema: Schema,
    cells: np.ndarray,
    whole: TableEncoding,
    style: Style,
    rules: Sequence[Rule],
) -> tuple[Encoding, list[str]]:
    ties, conditions = whole.numbers.ties.numpy() != 0, whole.layout["conditions"]
    tied = set(np.array(whole.numeric, dtype=int)[ties.any(0) | ties.any(1)].tolist())
    plan, tensors, notes = find_structure(schema, cells, conditions, rules, tied, style.discovers)
    if not any(plan.values()):
        return whole, []
    reduction = Reduction(schema, plan, tensors)
    held = [k for k, i in enumerate(reduction.owners) if i in conditions]
    free_part = _table(reduction.schema, reduction(torch.tensor(cells)).numpy(), style, held)
    free_part.layout["graded"] = [k for k, i in enumerate(reduction.owners) if i in plan["codes"]]
    gaps = np.flatnonzero(np.isnan(cells).any(0)).tolist()
    layout = whole.layout | {"structure": plan, "free_part": free_part.layout, "gaps": gaps}
    return StructuredEncoding(schema, layout, reduction, free_part, whole), notes


def fit_encoding(
    schema: Schema,
    values: np.ndarray,
    style: Style,
    conditions: list[int],
    rules: Sequence[Rule] = (),
    tell: Callable[[str], object] = str,
) -> Encoding:
    """`conditions` are column indices. It will `tell` of any structure that it keeps."""
    cells = values[:, :-1] if schema.labels else values
    encoding: Encoding
    if isinstance(schema, ImageSchema):
        encoding = _pixels(schema, cells, style)
    else:
        encoding = whole = _table(schema, cells, style, conditions)
        if style.computes:
            encoding, notes = _structured(schema, cells, whole, style, rules)
            if found := "; ".join(notes):
                tell(f"Every sample keeps this structure (structure=False turns it off): {found}.")
    encoding = LabelledEncoding(encoding) if schema.labels else encoding
    if not (encoding.shape[0] if encoding.free is None else encoding.free.sum()):
        raise InboundsError("Nothing is left to learn: every column is constant or a condition.")
    if schema.columns and encoding.shape[0] > MAX_DIMENSIONS:
        raise InboundsError(
            f"The columns and their categories come to {encoding.shape[0]:,} dimensions; the limit "
            f"is {MAX_DIMENSIONS:,}. Group rare categories, or drop columns."
        )
    return encoding


def restore_encoding(
    schema: Schema, layout: dict[str, Any], tensors: dict[str, Tensor]
) -> Encoding:
    encoding: Encoding
    if isinstance(schema, ImageSchema):
        encoding = PixelEncoding(schema, layout)
    elif "axes" in layout:
        encoding = BoxEncoding(schema, layout, tensors)
    else:
        tensors = {name.removeprefix("inner."): value for name, value in tensors.items()}

        def table(schema: Schema, layout: dict[str, Any], prefix: str) -> TableEncoding:
            return TableEncoding(schema, layout, Numbers(within(tensors, f"{prefix}numbers.")))

        if "structure" not in layout:
            encoding = table(schema, layout, "")
        else:
            reduction = Reduction(schema, layout["structure"], within(tensors, "reduction."))
            parts = (
                table(reduction.schema, layout["free_part"], "free_part."),
                table(schema, layout, "whole."),
            )
            encoding = StructuredEncoding(schema, layout, reduction, *parts)
    return LabelledEncoding(encoding) if schema.labels else encoding
