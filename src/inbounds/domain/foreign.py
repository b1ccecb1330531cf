"""Arrow columns and Polars frames: learned as ordinary pandas, and given back as they came."""

import base64
import io
from typing import Any

import pandas as pd

from inbounds.errors import require


def from_arrow(cells: pd.Series) -> pd.Series:
    """`cells` with an ordinary dtype."""
    arrow = require("pyarrow", "parquet")
    array, kind = arrow.array(cells), cells.dtype.pyarrow_dtype
    if arrow.types.is_dictionary(kind) and arrow.types.is_unsigned_integer(kind.index_type):
        array = array.cast(arrow.dictionary(arrow.int32(), kind.value_type, kind.ordered))
    nullable = arrow.types.is_integer(kind) or arrow.types.is_boolean(kind)
    plain = array.to_pandas(integer_object_nulls=True).set_axis(cells.index)
    if nullable and array.null_count:
        return plain.astype(
            "boolean" if arrow.types.is_boolean(kind) else str(kind).title().replace("Uint", "UInt")
        )
    return plain


def arrow_type(cells: pd.Series) -> str:
    layout = require("pyarrow", "parquet").schema([("cells", cells.dtype.pyarrow_dtype)])
    return base64.b64encode(layout.serialize()).decode()


def to_arrow(cells: pd.Series, saved: str) -> pd.Series:
    arrow = require("pyarrow", "parquet")
    kind = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(saved))).types[0]
    array = arrow.array(cells, from_pandas=True)
    array = arrow.nulls(len(cells), kind) if array.null_count == len(cells) else array.cast(kind)
    return pd.Series(array, dtype=pd.ArrowDtype(kind))


def is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars.") and hasattr(data, "to_pandas")


def as_pandas(data: Any) -> Any:
    """A Polars frame or series as pandas; anything else as it is."""
    if not is_polars(data):
        return data
    require("pyarrow", "parquet")
    return data.to_pandas(use_pyarrow_extension_array=True)


def polars_types(frame: Any) -> str:
    """An empty copy of `frame` as text, which keeps its types."""
    return base64.b64encode(frame.clear().write_ipc(None).getvalue()).decode()


def to_polars(frame: pd.DataFrame, saved: str) -> Any:
    polars = require("polars", "polars")
    types = polars.read_ipc(io.BytesIO(base64.b64decode(saved))).schema
    return polars.from_pandas(frame).cast({name: types[name] for name in frame if name in types})
