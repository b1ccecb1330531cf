"""Limits that no search can meet, which are named before the first call."""

import numpy as np
import pandas as pd

from inbounds.domain.domain import Domain
from inbounds.domain.linear import conflicting, contradiction
from inbounds.domain.rules.rules import Rule
from inbounds.errors import warn
from inbounds.surrogates.outputs.limits import Limit, Limits
from inbounds.trials.specification import Specification


def _limits(specification: Specification, rules: list[Rule]) -> tuple[Limits, list[Limit]]:
    limits = Limits(
        Specification([rule.text for rule in rules], specification.schema, axes=specification.axes)
    )
    return limits, [part for part in limits.needed if isinstance(part, Limit)]


def _can_hold(specification: Specification, rules: list[Rule]) -> bool:
    needed = _limits(specification, rules)[1]
    return all(each.intervals(False) or any(map(each.holds, each.cuts)) for each in needed)


def equalities(specification: Specification) -> dict[str, tuple[str, float]]:
    """The rules that only one value of a quantity meets, each with the quantity and the value."""
    found = {}
    for rule in specification.rules:
        limits, needed = _limits(specification, [rule])
        for limit in needed:
            if (
                not limit.intervals(False)
                and len(values := list(filter(limit.holds, limit.cuts))) == 1
            ):
                found[rule.text] = limits.label(limit.quantity), values[0]
    return found


def advice_on(text: str, quantity: str, value: float) -> str:
    quantity = quantity if quantity.isidentifier() or " " in quantity else f"`{quantity}`"
    gap = (
        f"{quantity} - {value:g}"
        if value > 0
        else f"{quantity} + {-value:g}"
        if value
        else quantity
    )
    return (
        f"No search can make an output that varies smoothly meet {text!r} exactly. Give it a "
        f"tolerance, as in abs({gap}) <= {abs(value) / 100 or 0.01:g}."
    )


def refuse_impossible(specification: Specification, domain: Domain, earlier: pd.DataFrame) -> None:
    if not _can_hold(specification, rules := specification.rules):
        raise contradiction(
            conflicting(rules, lambda some: _can_hold(specification, some)), "No result"
        )
    is_smooth = any(axis.is_continuous for axis in domain.ranges) if rules else False
    for text, (quantity, value) in equalities(specification).items():
        # 1 is a flag's yes.
        if value == 1 or not is_smooth or np.any(earlier.get(quantity) == value):
            continue
        warn(
            f"{advice_on(text, quantity, value)} One that goes in steps, as a count does, needs none."
        )
