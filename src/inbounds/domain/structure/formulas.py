"""Columns that are computed from others: by the user's rules, or by relations found in the data."""

import ast
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from inbounds.domain.columns import Column
from inbounds.domain.rules.rules import MAX_LENGTH, Rule
from inbounds.domain.schema import Schema
from inbounds.domain.structure.relations import SURE, find_relations, grid_of

MOST_FACTORS = 4
MOST_TERMS = 100  # of a sum, which must fit in a rule
LEAST_ROWS = 20  # complete ones, to trust a formula
LEAST_POWER = 0.1  # a smaller one is the fit's noise
# "column", its "rule", the "inputs" that it reads, and perhaps "own" or "weights".
Derivation = dict[str, Any]


def numbered(schema: Schema) -> Schema:
    """For the rules that are found, which call the columns c0, c1, ... whatever their names."""
    columns = tuple(Column(f"c{i}", "number", "float64") for i in range(len(schema.columns)))
    return Schema.of(columns)


def sides(rule: Rule) -> Iterator[tuple[int, ast.expr, set[int]]]:
    """For `column == expression`, either way round: the column, the expression and its inputs."""
    tree, nothing = rule.tree, torch.zeros(0, len(rule.schema.columns), dtype=torch.float64)
    if not isinstance(tree, ast.Compare) or list(map(type, tree.ops)) != [ast.Eq]:
        return
    for name, expression in itertools.permutations([tree.left, *tree.comparators]):
        own, other = rule.on(nothing), rule.on(nothing)
        kinds = {own.term(name).kind, other.term(expression).kind}
        if (
            isinstance(name, ast.Name)
            and own.used
            and other.used
            and kinds <= {"number", "date", "duration"}
        ):
            (column,) = own.used
            if column not in other.used and rule.schema.columns[column].kind != "category":
                yield column, expression, other.used


def _step(column: np.ndarray, single: bool) -> float:
    scale = grid_of(column[~np.isnan(column)], single)[0]
    return 1 / scale if scale else 0.0


def _matches(text: str, column: int, table: np.ndarray, schema: Schema) -> bool:
    """Whether the rule gives the column to within its rounding, too often for chance."""
    rule, target = Rule(text, numbered(schema)), table[:, column]
    computed = rule.on(torch.tensor(table)).term(next(sides(rule))[1]).cells.numpy()
    single, known = schema.columns[column].dtype.lower() == "float32", ~np.isnan(target + computed)
    slack = 0.5001 * (step := _step(target, single)) + (1e-6 if single else 1e-11) * np.abs(
        target[known]
    ).max(initial=0)
    if known.sum() < LEAST_ROWS or known.sum() < 0.5 * np.isfinite(target).sum():
        return False
    varied = len(np.unique(target[known])) * np.log1p(
        target[known].std() / max(step, slack, 1e-300)
    )
    return bool((np.abs(computed - target)[known] <= slack).all() and varied > 2 * SURE)


def _complete(table: np.ndarray, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """As many of `columns` as leave enough complete rows, fullest first; and those rows."""
    kept, rows = list[int](), np.ones(len(table), bool)
    for i in sorted(columns, key=lambda i: np.isnan(table[:, i]).sum()):
        if (fewer := rows & ~np.isnan(table[:, i])).sum() >= max(20, 3 * len(kept) + 3):
            kept, rows = [*kept, i], fewer
    varying = np.array(sorted(i for i in kept if np.ptp(table[rows, i])), dtype=int)
    return varying, table[rows][:, varying]


def _relations(
    table: np.ndarray, columns: Sequence[int], keep: set[int]
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """A column, its inputs and their weights."""
    used, rows = _complete(table, columns)
    steps = np.array([_step(each, False) for each in rows.T])
    for tie in find_relations(rows, steps, np.isin(used, list(keep)), single=False):
        yield int(used[tie.column]), used[tie.weights != 0], tie.weights[tie.weights != 0]


def _roundings(value: float) -> list[float]:
    return list(dict.fromkeys(float(f"{value:.{digits}g}") for digits in (1, 2, 3, 4, 6, 9, 17)))


def sums(
    table: np.ndarray, schema: Schema, columns: Sequence[int], keep: set[int]
) -> Iterator[Derivation]:
    for column, inputs, weights in _relations(table, columns, keep):
        constant = np.nanmedian(table[:, column] - table[:, inputs] @ weights)
        terms = " + ".join(
            f"c{i}" if w == 1 else f"{w!r} * c{i}"
            for i, w in zip(inputs, weights.tolist(), strict=True)
        )
        if len(terms) >= MAX_LENGTH - 50 or len(inputs) >= MOST_TERMS:
            continue
        for shift in [0.0, *_roundings(constant)]:
            text = f"c{column} == {terms}" + (f" + {shift!r}" if shift else "")
            if _matches(
                text := text.replace("+ -1.0 * ", "- ").replace("+ -", "- "), column, table, schema
            ):
                yield {
                    "column": column,
                    "rule": text,
                    "inputs": inputs.tolist(),
                    "weights": weights.tolist(),
                }
                break


def _monomial(powers: dict[int, float]) -> str:
    def factors(sign: int) -> list[str]:
        return [
            f"c{i}" + (f" ** {abs(p):g}" if abs(p) != 1 else "")
            for i, p in powers.items()
            if p * sign > 0
        ]

    return " / ".join([" * ".join(factors(1)) or "1", *factors(-1)])


def products(
    table: np.ndarray, schema: Schema, columns: Sequence[int], keep: set[int]
) -> Iterator[Derivation]:
    """A product or a ratio is a sum of logarithms. Of its columns, the one that was rounded follows."""
    logarithms = np.log(np.where(table == 0, np.nan, np.abs(table)))
    for column, inputs, weights in _relations(logarithms, columns, set()):
        powers = {column: -1.0} | {
            int(i): w for i, w in zip(inputs, weights, strict=True) if abs(w) > LEAST_POWER
        }
        for derived in (
            sorted(set(powers) - keep, reverse=True) if len(powers) <= MOST_FACTORS + 1 else []
        ):
            own = {
                i: round(-2 * p / powers[derived]) / 2 for i, p in powers.items() if i != derived
            }
            own = {i: p for i, p in own.items() if p}
            if not own or list(own.values()) == [1]:  # which is linear
                continue
            with np.errstate(all="ignore"):
                ratios = table[:, derived] / np.prod(
                    [table[:, i] ** p for i, p in own.items()], axis=0
                )
            sizes = np.where(np.isfinite(ratios), np.abs(table[:, derived]), 0)
            factor = (
                float(np.median(ratios[sizes >= np.quantile(sizes[sizes > 0], 0.9)]))
                if sizes.any()
                else 1.0
            )
            texts = [
                f"c{derived} == {f'{each!r} * ' if each != 1 else ''}{_monomial(own)}"
                for each in _roundings(factor)
            ]
            if text := next(
                (each for each in texts if _matches(each, derived, table, schema)), None
            ):
                yield {"column": derived, "rule": text, "inputs": list(own)}
                break


def in_order(formulas: Sequence[Derivation]) -> list[Derivation]:
    """The formulas that can be computed one after another; of those that clash, the earlier."""
    kept: dict[int, Derivation] = {}

    def sources(formula: Derivation) -> set[int]:
        return set(formula["inputs"]).union(
            *(sources(kept[i]) for i in formula["inputs"] if i in kept)
        )

    for formula in formulas:
        if formula["column"] not in kept and formula["column"] not in sources(formula):
            kept[formula["column"]] = formula
    return sorted(kept.values(), key=lambda formula: len(sources(formula)))
