"""Finding what a table's columns owe each other. A pattern that could be chance is not imposed.

The result is a plan in JSON, which `StructuredEncoding` keeps in every row:

- "formulas": columns computed from others.
- "lookups": columns that another determines, each as [column, leader].
- "zeros": columns that are often exactly one value, each as [column, value]. Whether a row has that
  value is a choice of its own, or follows another column, as empty cells do.
- "shares": columns with zeros that sum to a constant, each as [columns, total].
- "codes": numbers that are learned as categories are.
- "calendars": dates that keep to certain days or hours, each as [column, whether it is split in two].
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from inbounds.domain.rules.rules import Rule
from inbounds.domain.schema import Schema
from inbounds.domain.structure.calendars import find_calendar
from inbounds.domain.structure.formulas import Derivation, in_order, products, sides, sums
from inbounds.domain.structure.relations import SURE, subsample

MOST_LEVELS = 1_000
MOST_SEARCHED = 300  # columns, since the search for pairs grows with their square
COMMON = 0.15  # the share of rows from which zeros are a choice of their own
MOST_CODES = 128  # values of a number that is learned as a category
MOST_CODED_COLUMNS = 128
SNIFFED_ROWS = 5_000  # show whether a column has few values
CODE_ROWS = 100  # for each of those
FEW_LEVELS = 8  # a column with no more values than these has no need of that
FLAG_LEVELS = 2
LEAST_ZEROS = 10  # for them to be kept as zeros with no flag to explain them
ALWAYS_CODES = 12  # so few values are learned one by one, lumpy or not
ZERO_SHARES = 0.02  # of the rows, for shares to need their zeros kept
LISTED = 8  # columns that a note names


def _determined(follower: np.ndarray, leader: np.ndarray, levels: int) -> bool:
    """Of codes from 0. Each repeat of a leader's value is one more piece of evidence."""
    table = np.zeros(levels, dtype=follower.dtype)
    table[leader] = follower
    if (table[leader] != follower).any():
        return False
    shares = np.bincount(follower) / len(follower)
    return bool(-((np.bincount(leader) - 1) * np.log(shares[table])).sum() > 2 * SURE)


def _lookups(
    schema: Schema, values: np.ndarray, held: set[int], taken: set[int]
) -> list[list[int]]:
    codes = {}
    for i in range(min(values.shape[1], MOST_SEARCHED)):
        if len(pd.unique(values[:SNIFFED_ROWS, i])) <= MOST_LEVELS:
            found, levels = pd.factorize(values[:, i], use_na_sentinel=False)
            if 1 < len(levels) <= min(MOST_LEVELS, len(values) / 2) and i not in taken:
                codes[i] = found, len(levels)
    # Among columns that determine each other, a condition leads, or else a category.
    order = sorted(
        codes, key=lambda i: (-codes[i][1], i not in held, schema.columns[i].kind != "category")
    )
    pairs: dict[int, int] = {}
    for place, leader in enumerate(order):
        own, levels = codes[leader]
        number = schema.columns[leader].kind != "category"
        if leader in pairs or (number and (np.bincount(own) == 1).sum() > 0.1 * len(own)):
            continue  # a measurement would be confined to the values seen
        for follower in set(order[place + 1 :]) - held - set(pairs):
            found, kinds = codes[follower]
            if _determined(found, own, levels):
                # A flag that tells one value from all others leads that column; see `_zeros`.
                spans = [len(np.unique(own[found == kind])) for kind in range(2)]
                if not (number and kinds == FLAG_LEVELS and min(spans) == 1 < max(spans)):
                    pairs[follower] = leader
    return sorted(map(list, pairs.items()))


def _zeros(values: np.ndarray, columns: Sequence[int], shares: set[int]) -> list[list[Any]]:
    flags = [
        each
        for each in values.T[:MOST_SEARCHED]
        if len(pd.unique(each[:SNIFFED_ROWS])) <= FEW_LEVELS
    ]
    found = []
    for i in columns:
        levels, counts = np.unique(values[:, i], return_counts=True)
        if np.isnan(levels).any() or len(levels) <= FLAG_LEVELS:
            continue
        for value in dict.fromkeys([0.0, levels[counts.argmax()]] if i not in shares else [0.0]):
            at = values[:, i] == value
            if not at.any():
                continue
            unlikely = -(at.sum() * np.log(at.mean()) + (~at).sum() * np.log1p(-at.mean())) > SURE
            flagged = unlikely and any(
                np.array_equal(np.isin(flag, flag[at]), at)
                and not np.array_equal(flag, values[:, i])
                for flag in flags
            )
            common = (
                at.mean() >= COMMON
                and at.sum() >= LEAST_ZEROS
                and len(levels) > FEW_LEVELS
                and value == 0
            )
            if flagged or common or i in shares:
                found.append([i, float(value)])
                break
    return found


def _is_code(column: np.ndarray) -> bool:
    """Whether a number has few values, or lumpy ones, and rows enough to learn each on its own."""
    if len(pd.unique(column[:SNIFFED_ROWS])) > MOST_CODES:
        return False
    counts = np.unique(column[~np.isnan(column)], return_counts=True)[1]
    lumpy = np.abs(np.diff(counts, 2)).sum() > counts.sum()
    return 1 < len(counts) <= min(MOST_CODES, counts.sum() / CODE_ROWS) and (
        len(counts) <= ALWAYS_CODES or lumpy
    )


def _is_share(formula: Derivation, values: np.ndarray) -> bool:
    cells = values[:, [formula["column"], *formula["inputs"]]]
    whole = set(formula.get("weights", ())) == {-1.0} and (cells >= 0).all()
    return bool(
        whole
        and (cells == 0).mean(0).max() >= ZERO_SHARES
        and np.ptp(cells.sum(1)) < 1e-6 * cells.sum(1).max()
    )


def find_structure(
    schema: Schema,
    values: np.ndarray,
    conditions: Sequence[int],
    rules: Sequence[Rule],
    tied: set[int],
    search: bool,
) -> tuple[dict[str, Any], dict[str, Tensor], list[str]]:
    """The plan, its tensors, and notes on it. Without `search`, only the `rules` count.

    `tied` are the columns in linear relations, which the numbers' own encoding keeps or nearly keeps.
    """
    held, some = set(conditions), subsample(values)
    formulas: list[Derivation] = [
        {"column": column, "rule": rule.text, "inputs": sorted(inputs), "own": True}
        for rule in rules
        for column, _, inputs in list(side for side in sides(rule) if side[0] not in held)[:1]
    ]
    plan: dict[str, Any] = {
        "formulas": in_order(formulas),
        "lookups": [],
        "zeros": [],
        "shares": [],
        "calendars": [],
        "codes": [],
    }
    tensors, special = dict[str, Tensor](), []
    if search:
        numbers = [i for i, column in enumerate(schema.columns) if column.kind != "category"][
            :MOST_SEARCHED
        ]
        formulas = in_order(
            [
                *formulas,
                *products(
                    some, schema, [i for i in numbers if schema.columns[i].kind == "number"], held
                ),
            ]
        )
        linear = list(sums(some, schema, numbers, held | {each["column"] for each in formulas}))
        for each in linear:
            members = [each["column"], *each["inputs"]]
            busy = held.union(
                *(columns for columns, _ in plan["shares"]), (f["column"] for f in formulas)
            )
            if _is_share(each, values) and not busy & set(members):
                plan["shares"].append([sorted(members), float(f"{values[0, members].sum():.9g}")])
            else:
                formulas.append(each)
        shares = {i for columns, _ in plan["shares"] for i in columns}
        plan["formulas"] = in_order([each for each in formulas if each["column"] not in shares])
        derived = {each["column"] for each in plan["formulas"]}
        plan["lookups"] = _lookups(schema, values, held, derived | shares)
        leaders, followers = ({pair[k] for pair in plan["lookups"]} for k in (1, 0))
        tied -= derived.union(
            shares, *(each["inputs"] for each in plan["formulas"] if "weights" in each)
        )
        for i in numbers:
            if i not in followers and (found := find_calendar(schema.columns[i], values[:, i])):
                calendar, kinds = found
                # Split in two, a time would lose a tie to another; so its calendar only filters.
                whole = i in derived or i in leaders or (i in tied and bool(calendar.hours.diff()))
                plan["calendars"].append([i, not whole])
                tensors |= calendar.state_dict(prefix=f"calendars.{len(plan['calendars']) - 1}.")
                special.append(f"{schema.names[i]} keeps to {' and '.join(kinds)}")
        taken = held | derived | leaders | followers | tied | {i for i, _ in plan["calendars"]}
        plan["zeros"] = _zeros(values, [i for i in numbers if i not in taken], shares)
        taken = (
            (taken - leaders)
            | held
            | tied
            | {i for i, _ in plan["calendars"]}
            | {i for i, _ in plan["zeros"]}
        )
        plan["codes"] = [i for i in numbers if i not in taken and _is_code(values[:, i])][
            :MOST_CODED_COLUMNS
        ]
    for number, (follower, leader) in enumerate(plan["lookups"]):
        first = np.unique(values[:, leader], return_index=True)[1]
        tensors[f"lookups.{number}"] = torch.tensor(values[first][:, [leader, follower]].T)
    return plan, tensors, _described(plan, schema.names) + special


def _described(plan: dict[str, Any], names: list[Any]) -> list[str]:
    def listed(columns: Sequence[int]) -> str:
        more = f" and {len(columns) - LISTED} more" if len(columns) > LISTED else ""
        return ", ".join(str(names[i]) for i in columns[:LISTED]) + more

    found = [
        each["rule"]
        if each.get("own")
        else re.sub(r"\bc(\d+)", lambda c: str(names[int(c[1])]), each["rule"])
        for each in plan["formulas"]
    ]
    found += [f"{listed(columns)} sum to {total:g}" for columns, total in plan["shares"]]
    found += [f"{names[follower]} follows {names[leader]}" for follower, leader in plan["lookups"]]
    zeros = [i for i, _ in plan["zeros"]]
    return found + (
        [f"{listed(zeros)} {'keep their' if len(zeros) > 1 else 'keeps its'} zeros or fixed values"]
        if zeros
        else []
    )
