"""What holds the best designs back: the limits that they touch, and the ends of the ranges."""

import ast
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch

from inbounds.checking.ledger.entries import CALLED
from inbounds.data.rules.rules import Rule
from inbounds.study.job import Job

NEAR = 0.02  # of a range, or of the larger margins among the rows tried
OFTEN = 0.25  # of the designs must touch it
_ORDERS = ast.Lt, ast.LtE, ast.Gt, ast.GtE


def _margins(rule: Rule, cells: np.ndarray) -> Iterator[np.ndarray]:
    """For each inequality in the rule, how far apart its sides are in each row."""
    evaluation = rule.on(torch.tensor(cells))
    for node in ast.walk(rule.tree):
        if isinstance(node, ast.Compare):
            for op, sides in zip(node.ops, pairwise([node.left, *node.comparators]), strict=True):
                if isinstance(op, _ORDERS):
                    left, right = (evaluation.term(side).cells for side in sides)
                    yield np.broadcast_to((left - right).abs().numpy(), len(cells))


def _is_touched(margins: np.ndarray, count: int) -> bool:
    """The first `count` margins are the designs', and the others those of all rows tried."""
    tried = margins[count:][np.isfinite(margins[count:])]
    return bool(len(tried) and (margins[:count] <= NEAR * np.quantile(tried, 0.8)).mean() >= OFTEN)


def _limits(designs: np.ndarray, job: Job) -> Iterator[str]:
    ledger, specification = job.oracle.ledger, job.problem.specification
    rows = np.concatenate([designs, ledger.rows(*CALLED)])
    checks = [(rule, rows) for rule in job.problem.rules]
    if specification:
        cells = np.hstack([rows, ledger.results(rows).select(specification.names).outputs])
        checks = [(rule, cells) for rule in specification.rules] + checks
    for rule, cells in checks:
        if any(_is_touched(margins, len(designs)) for margins in _margins(rule, cells)):
            yield rule.text


def _bounds(designs: np.ndarray, job: Job) -> Iterator[str]:
    problem = job.problem
    for i, (column, low, high) in enumerate(
        zip(problem.schema.columns, *problem.bounds, strict=True)
    ):
        if column.kind == "category" or not -np.inf < low < high:
            continue
        cells, ends = designs[:, i], np.array([low, high])
        shown = column.series(ends)
        if problem.region.axes and problem.region.axes[i].log:
            cells, ends = np.log(cells), np.log(ends)
        for end, word, value in zip(ends, ("lower", "upper"), shown, strict=True):
            if (abs(cells - end) <= NEAR / 2 * np.ptp(ends)).mean() >= OFTEN:
                text = f"{value:.6g}" if isinstance(value, float) else value
                yield f"{column.name} at its {word} bound, {text}"


def binding(designs: np.ndarray, job: Job) -> list[str]:
    return [*_limits(designs, job), *_bounds(designs, job)] if len(designs) else []
