"""Encodings between values (see `schema`) and model space, where the flow lives."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.data.numbers import Numbers
from inbounds.data.schema import Schema
from inbounds.errors import InboundsError

MAX_DIMENSIONS = 4_000
HOT, JITTER = 2.5, 0.25  # a one-hot code's height, and the noise that gives it volume


class Encoding(nn.Module, ABC):
    """Works on the CPU. States are float32 of shape (n, *shape); values are (n, columns).

    `free` masks the dimensions that the flow moves, and is None when it moves them all. `layout`
    and the state dict together restore an encoding.
    """

    shape: tuple[int, ...]
    free: Tensor | None = None
    layout: dict[str, Any]

    @abstractmethod
    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor: ...

    @abstractmethod
    def decode(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        """Exactly the values that the user gets, with straight-through gradients."""

    @abstractmethod
    def standardised(self, values: Tensor) -> Tensor:
        """(n, k) float32 in which distances between rows are meaningful."""

    @abstractmethod
    def features(self, values: Tensor) -> Tensor:
        """What the critic sees."""

    def in_range(self, values: Tensor) -> Tensor:
        return torch.ones_like(values[:, 0], dtype=torch.bool)


class PixelEncoding(Encoding):
    """Images: the observed range maps to [-1, 1]. With `scaled` off, pixels are left as they are."""

    def __init__(self, schema: Schema, layout: dict[str, Any]) -> None:
        super().__init__()
        self.shape, self.layout, self.dtype = schema.shape, layout, getattr(torch, schema.dtype)
        self.low, self.high = layout["low"], layout["high"]

    def _scale(self, values: Tensor) -> Tensor:
        return (values.float() - self.low) * (2 / (self.high - self.low)) - 1

    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor:
        return (self._scale(values) if self.layout["scaled"] else values.float()).view(
            -1, *self.shape
        )

    def decode(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        smooth = x.flatten(1)
        if self.layout["scaled"]:
            smooth = (self.low + (smooth + 1) * (self.high - self.low) / 2).clamp(
                self.low, self.high
            )
        exact = smooth.detach()
        exact = exact.to(self.dtype).float() if self.dtype.is_floating_point else exact.round()
        return exact + (smooth - smooth.detach())

    def standardised(self, values: Tensor) -> Tensor:
        return self._scale(values)

    def features(self, values: Tensor) -> Tensor:
        return self._scale(values).view(-1, *self.shape)


class TableEncoding(Encoding):
    """Numeric dimensions first, then a one-hot group for each choice that a row makes.

    A choice is a category, or whether a cell is empty. Where emptiness follows from another column,
    `layout["follows"]` derives it instead, so the pattern holds in every row.
    """

    def __init__(self, schema: Schema, layout: dict[str, Any], numbers: Numbers) -> None:
        super().__init__()
        self.layout, self.numbers, self.width = layout, numbers, len(schema.columns)
        self.numeric = [i for i, column in enumerate(schema.columns) if column.kind != "category"]
        self.choices = [(i, codes) for i, codes in layout["categories"] if len(codes) > 1]
        owners = [self.numeric[i] for i in numbers.learned.tolist()]
        owners += [i for i, codes in self.choices for _ in codes]
        owners += [i for i in layout["optional"] for _ in range(2)]
        self.shape = (len(owners),)
        if layout["conditions"]:
            self.free = torch.tensor([owner not in layout["conditions"] for owner in owners])

    def _one_hot(self, values: Tensor) -> Tensor:
        groups = [values[:, i, None] == values.new_tensor(codes) for i, codes in self.choices]
        for i in self.layout["optional"]:
            groups += [~values[:, i, None].isnan(), values[:, i, None].isnan()]
        return torch.cat([values[:, :0].bool(), *groups], 1).float()

    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor:
        hot = self._one_hot(values)
        z = self.numbers.encode(values[:, self.numeric], generator).float()
        return torch.cat(
            [z, HOT * hot - 0.5 + JITTER * torch.randn(hot.shape, generator=generator)], 1
        )

    def decode(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        x = x.double()
        sizes = [len(codes) for _, codes in self.choices] + [2] * len(self.layout["optional"])
        z, *groups = x.split([self.numbers.size, *sizes], 1)
        numbers = self.numbers.decode(z, None if given is None else given[:, self.numeric])
        if len(self.numeric) == self.width and not groups and not self.layout["follows"]:
            return numbers
        cells = dict(zip(self.numeric, numbers.unbind(1), strict=True))
        for i, codes in self.layout["categories"]:
            pick = groups.pop(0).argmax(1) if len(codes) > 1 else torch.zeros_like(x[:, 0]).long()
            cells[i] = x.new_tensor(codes or [0])[pick]
        for i, group in zip(self.layout["optional"], groups, strict=True):
            cells[i] = torch.where(group[:, 1] > group[:, 0], torch.nan, cells[i])
        for i, leader, codes, with_empty in self.layout["follows"]:
            empty = (cells[leader].isnan() & with_empty) | (leader == i)
            for code in codes:
                empty = empty | (cells[leader] == code)
            cells[i] = torch.where(empty, torch.nan, cells[i])
        return torch.stack([cells[i] for i in range(self.width)], 1)

    def in_range(self, values: Tensor) -> Tensor:
        return self.numbers.in_range(values[:, self.numeric])

    def standardised(self, values: Tensor) -> Tensor:
        return torch.cat(
            [self.numbers.standardised(values[:, self.numeric]), self._one_hot(values)], 1
        )

    def features(self, values: Tensor) -> Tensor:
        return torch.cat(
            [self.numbers.features(values[:, self.numeric]), 2 * self._one_hot(values)], 1
        )


class LabelledEncoding(Encoding):
    """For editing: states are flattened, and carry their source's label in a last, fixed place."""

    def __init__(self, inner: Encoding) -> None:
        super().__init__()
        self.inner, self.layout = inner, inner.layout
        self.shape = (int(np.prod(inner.shape)) + 1,)
        self.free = torch.arange(self.shape[0]) < self.shape[0] - 1

    def encode(self, values: Tensor, generator: torch.Generator) -> Tensor:
        return torch.cat(
            [self.inner.encode(values[:, :-1], generator).flatten(1), values[:, -1:].float()], 1
        )

    def decode(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        values = self.inner.decode(x[:, :-1].reshape(-1, *self.inner.shape))
        return torch.cat([values, x[:, -1:].detach().round().to(values.dtype)], 1)

    def in_range(self, values: Tensor) -> Tensor:
        return self.inner.in_range(values[:, :-1])

    def standardised(self, values: Tensor) -> Tensor:
        return self.inner.standardised(values[:, :-1])

    def features(self, values: Tensor) -> Tensor:
        return torch.cat(
            [self.inner.features(values[:, :-1]).flatten(1), values[:, -1:].float()], 1
        )


def _leader(
    values: np.ndarray, column: int, candidates: list[int], optional: list[int]
) -> list[Any] | None:
    """The earlier choice that decides whether `column` is empty, as an entry of `follows`."""
    empty = np.isnan(values[:, column])
    if empty.all():
        return [column, column, [], False]
    for other in optional:
        if np.array_equal(empty, np.isnan(values[:, other])):
            return [column, other, [], True]
    for other in candidates:
        codes = np.unique(values[empty, other])
        if empty.sum() >= 3 * len(codes) and np.array_equal(
            empty, np.isin(values[:, other], codes)
        ):
            return [column, other, codes.tolist(), False]
    return None


def _table_layout(schema: Schema, values: np.ndarray, conditions: list[int]) -> dict[str, Any]:
    gaps = np.isnan(values).any(0)
    categories = [
        [i, np.unique(values[~np.isnan(values[:, i]), i]).tolist()]
        for i, column in enumerate(schema.columns)
        if column.kind == "category"
    ]
    optional: list[int] = []
    follows = []
    if gaps.any():
        few = [i for i in range(len(gaps)) if len(np.unique(values[:, i])) <= 100]
        for i in sorted(np.flatnonzero(gaps).tolist(), key=lambda i: i not in conditions):
            candidates = [other for other in few if not gaps[other] or other in optional]
            if i not in conditions and (entry := _leader(values, i, candidates, optional)):
                follows.append(entry)
            else:
                optional.append(i)
    return {
        "categories": categories,
        "optional": optional,
        "follows": follows,
        "conditions": conditions,
    }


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
        layout = _table_layout(schema, cells, conditions)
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
