"""The user's objects as plain arrays of values, and back, with columns, dtypes and kind intact.

Values are a two-dimensional NumPy array with one row a sample. A table's are float64: a category is
its index among the column's levels, a date is seconds since 1970, and an empty cell is NaN.
"""

from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch

from inbounds.domain import foreign
from inbounds.domain.catalogue import part_features
from inbounds.domain.columns import Column, Role
from inbounds.domain.describing import describe_columns
from inbounds.errors import InboundsError, suggestion

MAX_ROWS = 20_000_000
MAX_COLUMNS = 2_000
MAX_CHANNELS = 16
TABLE_AXES, IMAGE_AXES = 2, 3  # of a whole table, and of one image
MAX_IMAGE_SIDE = 256


def as_array(data: Any) -> np.ndarray:
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu()
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy()
    return np.asarray(data)


@dataclass(frozen=True)
class Schema:
    """`kind` is "frame", "array" or "tensor". This one is a table's; see `ImageSchema`.

    With `labels`, each row of values ends in the index of its label among them.
    """

    noun: ClassVar[str] = "rows"

    kind: str
    dtype: str
    shape: tuple[int, ...]
    columns: tuple[Column, ...] = ()
    labels: Column | None = None
    polars: str = ""  # the types of a Polars frame, if the data was one

    @staticmethod
    def of(columns: Iterable[Column]) -> "Schema":
        """For a DataFrame of `columns`."""
        columns = tuple(columns)
        return Schema("frame", "", (len(columns),), columns)

    @property
    def value_type(self) -> type:
        return np.float64

    @property
    def pixel_type(self) -> str | None:
        return None

    def require_table(self, refusal: str) -> None:
        """For what only a table can do."""

    @property
    def names(self) -> list[Any]:
        return [column.name for column in self.columns]

    def only(self, *roles: Role) -> "Schema":
        """The leading columns, which have those `roles`. It takes values of all columns too."""
        if len(kept := tuple(c for c in self.columns if c.role in roles)) == len(self.columns):
            return self
        return replace(self, shape=(len(kept),), columns=kept)

    @property
    def designs(self) -> "Schema":
        """Without the circumstances of a call."""
        return self.only(Role.DESIGN)

    @property
    def numeric(self) -> int:
        """How many numbers describe a row: its columns that are not categories, and its parts' own."""
        of_parts = (
            part_features(column)[0].shape[1] for column in self.columns if column.described
        )
        return sum(column.kind != "category" for column in self.columns) + sum(of_parts)

    def no_values(self) -> np.ndarray:
        return np.zeros((0, int(np.prod(self.shape)) + bool(self.labels)), self.value_type)

    def index(self, name: Any) -> int:
        for i, column in enumerate(self.columns):
            if str(column.name) == str(name):
                return i
        raise InboundsError(f"There is no column {name!r}. {suggestion(name, self.names)}")

    def values(
        self, data: Any, labels: Any = None, *, strict: bool = True, finite: bool = True
    ) -> np.ndarray:
        """Unless `strict`, a category that the schema lacks gets the index -1."""
        values = self._cells(data, strict, finite)
        if self.labels is None:
            return values
        codes = np.zeros(len(values)) if labels is None else self.labels.values(pd.Series(labels))
        return np.column_stack([values, codes.astype(values.dtype)])

    def _cells(self, data: Any, strict: bool, finite: bool) -> np.ndarray:
        if not isinstance(data := foreign.as_pandas(data), pd.DataFrame):
            array = as_array(data)
            if array.shape[1:] != self.shape:
                raise InboundsError(f"Expected rows of shape {self.shape}, not {array.shape[1:]}.")
            data = pd.DataFrame(array, columns=self.names, copy=False)
        by_text = {str(name): name for name in data.columns}
        values = np.full((len(data), len(self.columns)), np.nan)
        for i, column in enumerate(self.columns):
            if str(column.name) in by_text:
                values[:, i] = column.values(data[by_text[str(column.name)]], strict, finite)
            elif not column.when and not column.role:
                raise InboundsError(
                    f"The table lacks the column {column.name!r}. {suggestion(column.name, by_text)}"
                )
        return values

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """A table's values as a DataFrame, whatever kind the user's data was."""
        return pd.DataFrame({c.name: c.series(values[:, i]) for i, c in enumerate(self.columns)})

    def batch(self, values: np.ndarray) -> Any:
        """A fresh object of the user's kind, which shares no memory with `values`."""
        if self.kind == "frame":
            frame = self.frame(values)
            return foreign.to_polars(frame, self.polars) if self.polars else frame
        array = values[:, : int(np.prod(self.shape))].reshape(-1, *self.shape)
        if self.kind == "tensor":
            return torch.tensor(array).to(getattr(torch, self.dtype))
        return array.astype(self.dtype)

    def arguments(self, values: np.ndarray) -> tuple[Any, ...]:
        """What the checker is called with: the batch, and its labels if there are any."""
        if self.labels is None:
            return (self.only(Role.DESIGN, Role.CASE, Role.UNCERTAIN).batch(values),)
        return self.batch(values), self.labels.series(values[:, -1].astype(float)).to_numpy(
            copy=True
        )

    def describe(self, rows: int) -> str:
        if self.kind != "frame":
            return f"Read {rows:,} {self.noun} of shape {self.shape}, {self.dtype}."
        lines = [
            f"Read {rows:,} rows. Change a type with --type COLUMN=TYPE, or use --drop COLUMN."
        ]
        width = min(40, max(len(str(name)) for name in self.names))
        for column in self.columns:
            levels = f" ({len(column.levels)} values)" if column.type_name == "category" else ""
            lines.append(f"  {column.name!s:<{width}}  {column.type_name}{levels}")
        return "\n".join(lines)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Schema":
        columns = tuple(Column(**column) for column in saved["columns"])
        labels = Column(**saved["labels"]) if saved["labels"] else None
        shape = tuple(saved["shape"])
        return _kind_for(shape)(
            saved["kind"], saved["dtype"], shape, columns, labels, saved["polars"]
        )


class ImageSchema(Schema):
    """Images have a `shape` of (c, h, w) and no columns. A row of values holds one image's pixels."""

    noun = "images"

    @property
    def value_type(self) -> type:
        return np.int16 if self.dtype in ("uint8", "int8", "bool") else np.float32

    @property
    def pixel_type(self) -> str:
        return self.dtype

    def require_table(self, refusal: str) -> None:
        raise InboundsError(refusal)

    def _cells(self, data: Any, strict: bool, finite: bool) -> np.ndarray:
        images = as_array(data)
        if images.shape[1:] != self.shape:
            raise InboundsError(f"Expected images of shape {self.shape}, not {images.shape[1:]}.")
        if (images.dtype.kind == "f") != ("float" in self.dtype):
            raise InboundsError(f"Expected images of dtype {self.dtype}, not {images.dtype}.")
        if not np.isfinite(images).all():
            raise InboundsError("The images hold NaN or infinity. Remove or repair those images.")
        return images.reshape(-1, int(np.prod(self.shape))).astype(self.value_type)


def _kind_for(shape: tuple[int, ...]) -> type[Schema]:
    """The one place where a sample's `shape` makes it an image or a row."""
    return ImageSchema if len(shape) == IMAGE_AXES else Schema


def infer_schema(
    data: Any, labels: Any = None, by_values: bool = True, needed: Collection[str] = ()
) -> tuple[Schema, list[str]]:
    """The schema of `data`, and a note for each column that it leaves out; see `describe_columns`."""
    polars = foreign.polars_types(data) if foreign.is_polars(data) else ""
    data = foreign.as_pandas(data)
    if not isinstance(data, pd.DataFrame | np.ndarray | torch.Tensor):
        raise InboundsError(
            f"The data must be a DataFrame, a NumPy array or a tensor, not {type(data).__name__}."
        )
    shape = tuple(data.shape)
    is_table = len(shape) == TABLE_AXES
    if len(shape) not in (TABLE_AXES, 1 + IMAGE_AXES) or 0 in shape:
        raise InboundsError(
            f"The data has shape {shape}. Give a table of shape (n, d) or images of shape "
            "(n, c, h, w); data[:, None] adds a missing axis."
        )
    if shape[0] > MAX_ROWS:
        raise InboundsError(
            f"The data has {shape[0]:,} rows; the limit is {MAX_ROWS:,}. Sample it."
        )
    if is_table and shape[1] > MAX_COLUMNS:
        raise InboundsError(f"The data has {shape[1]:,} columns; the limit is {MAX_COLUMNS:,}.")
    if not is_table and (shape[1] > MAX_CHANNELS or max(shape[2:]) > MAX_IMAGE_SIDE):
        raise InboundsError(
            f"Images of shape {shape[1:]} exceed the limit of {MAX_CHANNELS} channels and {MAX_IMAGE_SIDE} "
            "pixels a side. Channels come first, as (n, c, h, w); shrink larger images."
        )
    label_column = None
    if labels is not None:
        if np.shape(labels) != shape[:1]:
            raise InboundsError(f"Give one label a row: {shape[0]}, not shape {np.shape(labels)}.")
        label_column = Column.category("label", pd.Series(labels))
    if isinstance(data, pd.DataFrame):
        columns, notes = describe_columns(data, by_values, needed)
        return Schema("frame", "", (len(columns),), columns, label_column, polars), notes
    array = as_array(data)
    if array.dtype.kind not in "biuf":
        raise InboundsError(f"An array of dtype {array.dtype} is not numeric. Use a DataFrame.")
    kind, dtype = "tensor" if isinstance(data, torch.Tensor) else "array", str(data.dtype)
    columns = describe_columns(pd.DataFrame(array, copy=False), False)[0] if is_table else ()
    dtype = dtype.removeprefix("torch.")
    return _kind_for(shape[1:])(kind, dtype, shape[1:], columns, label_column), []
