"""Making the encoding that suits a schema: from data, or from a saved model."""

from typing import Any

import numpy as np
from torch import Tensor

from inbounds.data.encoding import Encoding, LabelledEncoding, PixelEncoding
from inbounds.data.numbers import Numbers
from inbounds.data.schema import Schema
from inbounds.data.table_encoding import TableEncoding, table_layout
from inbounds.errors import InboundsError

MAX_DIMENSIONS = 4_000


def fit_encoding(schema: Schema, values: np.ndarray, kind: str, conditions: list[int]) -> Encoding:
    """`kind` is "auto", "standard" or "none"; `conditions` are column indices."""
    cells = values[:, :-1] if schema.labels else values
    if schema.is_image:
        low, high = (
            (0, 255) if schema.dtype == "uint8" else (float(cells.min()), float(cells.max()))
        )
        scaled = kind != "none" or "float" not in schema.dtype
        layout, tensors = (
            {"low": low, "high": high if high > low else low + 1, "scaled": scaled},
            {},
        )
    else:
        layout = table_layout(schema, cells, conditions)
        numeric = [i for i, column in enumerate(schema.columns) if column.kind != "category"]
        table = cells if len(numeric) == cells.shape[1] else cells[:, numeric]
        columns = [schema.columns[i] for i in numeric]
        tensors = Numbers.fit(table, columns, np.isin(numeric, conditions), kind).state_dict(
            prefix="numbers."
        )
    encoding = restore_encoding(schema, layout, tensors)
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
    else:
        numbers = Numbers({name.split("numbers.", 1)[1]: value for name, value in tensors.items()})
        encoding = TableEncoding(schema, layout, numbers)
    return LabelledEncoding(encoding) if schema.labels else encoding
