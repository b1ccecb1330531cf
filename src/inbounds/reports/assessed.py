"""What is known of a design beside its outputs, in sentences."""

import math

import pandas as pd

from inbounds.search.robust.builds import UNRESOLVED

GOVERNING = "governing_"


def as_percent(share: float, is_upper_bound: bool = False) -> str:
    """With two digits of the share that is missing; rounded down, unless it is an upper bound."""
    decimals = (
        min(8, max(1, -math.floor(math.log10(max(100 * (1 - share), 1e-9))) + 1))
        if share < 1
        else 0
    )
    units = round(share * 10 ** (decimals + 2), 4)
    rounded = math.ceil(units) if is_upper_bound else math.floor(units)
    return f"{rounded / 10**decimals:.{decimals}f} %"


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
            as_percent(figures[f"reliability_{x}"], x == "high")
            for x in ("estimate", "low", "high")
        )
        worst = figures["reliability_limit"]
        if figures["reliability_estimate"] > 1 - UNRESOLVED:
            told.append(f"At least {low} of its builds should pass.")
        else:
            told.append(f"An estimated {share} of its builds pass, within {low} to {high}.")
        driver = figures["reliability_driver"]
        why = f", and {driver} has the greatest part in that" if driver else ""
        told += [f"Most of the others break {worst}{why}."] if worst else []
    if f"expected_{aim}_low" in figures:
        low, high = figures[f"expected_{aim}_low"], figures[f"expected_{aim}_high"]
        told.append(f"Its expected {aim} is from {low:.5g} to {high:.5g}, with 95 % confidence.")
    return " ".join(told)
