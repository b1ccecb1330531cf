"""A table in model space: numbers, categories and the pattern of empty cells."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.encodings.numbers import Numbers
from inbounds.domain.schema import Schema

MOST_CHOICES = 100  # a column with more values cannot decide whether another is empty

HOT, JITTER = 2.5, 0.25  # a one-hot code's height, and the noise that gives it volume


def _empties(leader: Tensor, codes: list[float], with_empty: bool) -> Tensor:
    empty = leader.isnan() & with_empty
    for code in codes:
        empty = empty | (leader == code)
    return empty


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
        self.ill_conditioned = numbers.thin
        self.shape = (len(owners),)
        self.groups = [len(codes) for _, codes in self.choices] + [2] * len(layout["optional"])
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
        z, *groups = x.split([self.numbers.size, *self.groups], 1)
        numbers = self.numbers.decode(z, None if given is None else given[:, self.numeric])
        if len(self.numeric) == self.width and not groups and not self.layout["follows"]:
            return numbers
        cells = dict(zip(self.numeric, numbers.unbind(1), strict=True))
        for i, codes in self.layout["categories"]:
            group = groups.pop(0) if len(codes) > 1 else x[:, :1]
            levels = x.new_tensor(codes or [0])
            cells[i] = levels[group.argmax(1)]
            if x.requires_grad and i in self.layout.get("graded", ()):  # numbers, with a gradient
                cells[i] = cells[i] + ((soft := group.softmax(1) @ levels) - soft.detach())
        for i, group in zip(self.layout["optional"], groups, strict=True):
            cells[i] = torch.where(group[:, 1] > group[:, 0], torch.nan, cells[i])
        for i, leader, *when in self.layout["follows"]:
            cells[i] = torch.where(
                _empties(cells[leader], *when) | (leader == i), torch.nan, cells[i]
            )
        return torch.stack([cells[i] for i in range(self.width)], 1)

    def in_range(self, values: Tensor) -> Tensor:
        return self.numbers.in_range(values[:, self.numeric])

    def follows_hold(self, values: Tensor) -> Tensor:
        kept = torch.ones_like(values[:, 0], dtype=torch.bool)
        for i, leader, *when in self.layout["follows"]:
            kept = kept & (
                values[:, i].isnan() == (_empties(values[:, leader], *when) | (leader == i))
            )
        return kept

    def standardised(self, values: Tensor) -> Tensor:
        return torch.cat(
            [self.numbers.standardised(values[:, self.numeric]), self._one_hot(values)], 1
        )

    def log_units(self) -> np.ndarray:
        return self.numbers.log_units().cpu().numpy()

    def features(self, values: Tensor) -> Tensor:
        return torch.cat(
            [self.numbers.features(values[:, self.numeric]), 2 * self._one_hot(values)], 1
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


def table_layout(schema: Schema, values: np.ndarray, conditions: list[int]) -> dict[str, Any]:
    gaps = np.isnan(values).any(0)
    categories = [
        [i, np.unique(values[~np.isnan(values[:, i]), i]).tolist()]
        for i, column in enumerate(schema.columns)
        if column.kind == "category"
    ]
    optional: list[int] = []
    follows = []
    if gaps.any():
        few = [i for i in range(len(gaps)) if len(np.unique(values[:, i])) <= MOST_CHOICES]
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
