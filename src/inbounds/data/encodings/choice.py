"""Making the encoding that suits a schema: from data, or from a saved model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inbounds.data.encodings.box import BoxEncoding
from inbounds.data.encodings.encoding import Encoding, LabelledEncoding, PixelEncoding, within
from inbounds.data.encodings.numbers import Numbers
from inbounds.data.encodings.structured import Reduction, StructuredEncoding
from inbounds.data.encodings.table import TableEncoding, table_layout
from inbounds.data.rules.rules import Rule
from inbounds.data.schema import Schema
from inbounds.data.structure.discovery import find_structure
from inbounds.errors import InboundsError

MAX_DIMENSIONS = 4_000


def _table(schema: Schema, cells: np.ndarray, kind: str, conditions: list[int]) -> TableEncoding:
    numeric = [i for i, column in enumerate(schema.columns) if column.kind != "category"]
    table = cells if len(numeric) == cells.shape[1] else cells[:, numeric]
    numbers = Numbers.fit(
        table, [schema.columns[i] for i in numeric], np.isin(numeric, conditions), kind
    )
    return TableEncoding(schema, table_layout(schema, cells, conditions), numbers)


def _structured(
    schema: Schema,
    cells: np.ndarray,
    whole: TableEncoding,
    kind: str,
    rules: Sequence[Rule],
    search: bool,
) -> tuple[Encoding, list[str]]:
    ties, conditions = whole.numbers.ties.numpy() != 0, whole.layout["conditions"]
    tied = set(np.array(whole.numeric, dtype=int)[ties.any(0) | ties.any(1)].tolist())
    plan, tensors, notes = find_structure(schema, cells, conditions, rules, tied, search)
    if not any(plan.values()):
        return whole, []
    reduction = Reduction(schema, plan, tensors)
    held = [k for k, i in enumerate(reduction.owners) if i in conditions]
    free_part = _table(reduction.schema, reduction(torch.tensor(cells)).numpy(), kind, held)
    free_part.layout["graded"] = [k for k, i in enumerate(reduction.owners) if i in plan["codes"]]
    gaps = np.flatnonzero(np.isnan(cells).any(0)).tolist()
    layout = whole.layout | {"structure": plan, "free_part": free_part.layout, "gaps": gaps}
    return StructuredEncoding(schema, layout, reduction, free_part, whole), notes


def fit_encoding(
    schema: Schema,
    values: np.ndarray,
    kind: str,
    conditions: list[int],
    rules: Sequence[Rule] = (),
    search: bool = True,
    tell: Callable[[str], object] = str,
) -> Encoding:
    """`kind` is "auto", "standard", "none", or "auto-1" and "auto-2" for older run folders.

    `conditions` are column indices. Only "auto" computes columns by `rules` and can `search` for
    structure, which it will `tell` of.
    """
    cells = values[:, :-1] if schema.labels else values
    encoding: Encoding
    if schema.is_image:
        low, high = (
            (0, 255) if schema.dtype == "uint8" else (float(cells.min()), float(cells.max()))
        )
        scaled = kind != "none" or "float" not in schema.dtype
        encoding = PixelEncoding(
            schema, {"low": low, "high": high if high > low else low + 1, "scaled": scaled}
        )
    else:
        encoding = whole = _table(schema, cells, kind, conditions)
        if kind in ("auto", "auto-2"):
            encoding, notes = _structured(schema, cells, whole, kind, rules, search)
            if found := "; ".join(notes):
                tell(f"Every sample keeps this structure (structure=False turns it off): {found}.")
    encoding = LabelledEncoding(encoding) if schema.labels else encoding
    if not (encoding.shape[0] if encoding.free is None else encoding.free.sum()):
        raise InboundsError("Nothing is left to learn: every column is constant or a condition.")
    if not schema.is_image and encoding.shape[0] > MAX_DIMENSIONS:
        raise InboundsError(
            f"The columns and their categories come to {encoding.shape[0]:,} dimensions; the limit "
            f"is {MAX_DIMENSIONS:,}. Group rare categories, or drop columns."
        )
    return encoding


def restore_encoding(
    schema: Schema, layout: dict[str, Any], tensors: dict[str, Tensor]
) -> Encoding:
    encoding: Encoding
    if schema.is_image:
        encoding = PixelEncoding(schema, layout)
    elif "axes" in layout:
        encoding = BoxEncoding(schema, layout)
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
