"""What a deck's formats do to a call's numbers. The value that is stored is the one that was written."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from inbounds.domain.columns import Role
from inbounds.domain.domain import Domain
from inbounds.domain.scatter import BUILD_PRECISION
from inbounds.errors import CheckerError
from inbounds.running.checker import Checker
from inbounds.running.solver.solver import Solver
from inbounds.running.solver.template import ROUNDING, Placeholder


class DeckRounding:
    """Rounds calls as the `placeholders` write them. With none, it changes nothing."""

    def __init__(self, placeholders: Iterable[Placeholder], domain: Domain) -> None:
        self._domain, self._by_column = domain, defaultdict[int, list[Placeholder]](list)
        columns = {str(column.name): i for i, column in enumerate(domain.schema.columns)}
        for each in placeholders:
            if each.name in columns and domain.schema.columns[columns[each.name]].kind == "number":
                self._by_column[columns[each.name]].append(each)

    def _written(self, cells: np.ndarray, i: int) -> np.ndarray:
        """Column `i` after each of its placeholders has written it in turn."""
        for placeholder in self._by_column[i]:
            cells = np.array([placeholder.as_written(cell) for cell in cells.tolist()])
        column = self._domain.schema.columns[i]
        return cells.astype(column.dtype).astype(float) if column.dtype == "float32" else cells

    def _tolerable(self, cells: np.ndarray, i: int) -> np.ndarray:
        """The most that a design's cell may be moved: `ROUNDING` of its size or its column's range."""
        axis = self._domain.ranges[i] if len(self._domain.typical) else None
        width = axis.high - axis.low if axis else 0.0
        return ROUNDING * np.maximum(width, abs(cells))

    def designs(self, values: np.ndarray) -> np.ndarray:
        """`values` as they will be written.

        The user's own numbers stay: a choice, a step, a case, and any that rounding would take out of
        its range or across a rule on columns. `refuse_distorted` limits how far those are off.
        """
        if not self._by_column or not len(values):
            return values
        domain, rounded = self._domain, values.copy()
        for i in self._by_column:
            axis, cells = domain.axes.get(i), values[:, i]
            if domain.schema.columns[i].role != Role.DESIGN or (axis and not axis.is_continuous):
                continue
            written = self._written(cells, i)
            is_taken = abs(written - cells) <= self._tolerable(cells, i)
            if axis:
                is_taken &= axis.holds(written) | ~axis.holds(cells)
            rounded[:, i] = np.where(is_taken, written, cells)
        is_spoiled = domain.allows_calls(values) & ~domain.allows_calls(rounded)
        return np.where(is_spoiled[:, None], values, rounded)

    def builds(self, calls: np.ndarray) -> np.ndarray:
        """`calls` with their scatter as it will be written. Raises if a format would round it away."""
        calls = calls.copy()
        for scatter in self._domain.variation.scatter:
            if (i := scatter.column) not in self._by_column:
                continue
            written = self._written(cells := calls[:, i], i)
            allowed = BUILD_PRECISION * scatter.spread(cells)
            self._refuse(cells, i, allowed, "which hides the scatter of a build")
            calls[:, i] = np.where(scatter.is_drawn_freely(cells), written, cells)
        return calls

    def refuse_distorted(self, calls: np.ndarray) -> None:
        """Raise if the solver would be given a design that is noticeably not the stored one."""
        for i in self._by_column:
            cells = calls[:, i]
            self._refuse(
                cells, i, self._tolerable(cells, i), "so the solver would check another design"
            )

    def _refuse(self, cells: np.ndarray, i: int, allowed: np.ndarray, harm: str) -> None:
        for placeholder in self._by_column[i]:
            for cell, most in zip(cells.tolist(), allowed.tolist(), strict=True):
                if abs((written := placeholder.as_written(cell)) - cell) > most:
                    raise CheckerError(
                        f"{placeholder.where} rounds {cell:.9g} to {written:.9g}, {harm}. Give it "
                        "more digits, or no format."
                    )


def rounding_for(checker: Checker | None, domain: Domain) -> DeckRounding:
    """Any check but a `Solver` gets numbers as they are."""
    solver = checker.check if checker else None
    return DeckRounding(solver.placeholders if isinstance(solver, Solver) else (), domain)
