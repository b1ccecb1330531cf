"""A stepped cantilever, in which nearly every limit is active at the optimum."""

import numpy as np
import pandas as pd

from benchmarks.problems.optimum import Task

LENGTH, LOAD, MODULUS, STRESS, SLENDERNESS, DEFLECTION = 500, 5e4, 2e7, 14_000, 20, 2.7


def cantilever(segments: int, calls: int = 200) -> Task:
    """The least volume. Each segment's stress and height over width are limited, and the tip's deflection."""
    length = LENGTH / segments
    levers = LENGTH - length * np.arange(segments)

    def simulate(rows: pd.DataFrame) -> pd.DataFrame:
        b, h = (rows.filter(regex=f"^{letter}").to_numpy() for letter in "bh")
        stresses = 6 * LOAD * levers / (b * h**2)
        sags = 4 * LOAD / MODULUS * (levers**3 - (levers - length) ** 3) / (b * h**3)
        limits = [1 - DEFLECTION / sags.sum(1), 1 - STRESS / stresses, h / b / SLENDERNESS - 1]
        return (
            pd.DataFrame(np.column_stack(limits)).add_prefix("g").assign(f0=length * (b * h).sum(1))
        )

    ranges = {"b": (1.0, 5.0), "h": (5.0, 80.0)}
    columns = {f"{letter}{i}": ends for letter, ends in ranges.items() for i in range(segments)}
    rules = [f"g{i} <= 0" for i in range(2 * segments + 1)]
    return Task(columns, simulate, ["f0"], rules, lambda _, y: y.filter(like="g").to_numpy(), calls)
