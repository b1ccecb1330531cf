"""What is known of a design beside its outputs, in sentences."""

import math

import pandas as pd

GOVERNING = "governing_"


def as_percent(share: float) -> str:
    """Rounded down, with two digits of the share that is missing."""
    decimals = min(4, max(1, -math.floor(math.log10(max(100 * (1 - share), 1e-9))) + 1))
    return f"{math.floor(share * 10 ** (decimals + 2) + 1e-6) / 10**decimals:.{decimals}f} %"


def assessed(figures: pd.Series, aim: str) -> str:
    """From one row of a result's `assessment`."""
    told = []
    if "tightest_limit" in figures:
        names = [name for name in figures.index if name.startswith(GOVERNING)]
        case = ", ".join(f"{name.removeprefix(GOVERNING)} = {figures[name]}" for name in names)
        told.append(
            f"Its governing case is {case}, with a margin of {figures['margin']:.3g} to "
            f"{figures['tightest_limit']}."
        )
    if "reliability_estimate" in figures:
        share, low, high = (
            as_percent(figures[f"reliability_{x}"]) for x in ("estimate", "low", "high")
        )
        worst = figures["reliability_limit"]
        told.append(f"An estimated {share} of its builds pass, within {low} to {high}.")
        told += [f"Most of the others break {worst}."] * bool(worst)
    if f"expected_{aim}_low" in figures:
        low, high = figures[f"expected_{aim}_low"], figures[f"expected_{aim}_high"]
        told.append(f"Its expected {aim} is from {low:.5g} to {high:.5g}, with 95 % confidence.")
    return " ".join(told)
