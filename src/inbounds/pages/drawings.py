"""Pictures of single designs, by the user's own function."""

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from inbounds.checking.calls.importing import loaded
from inbounds.pages.plots import as_data_uri

Draw = Callable[..., Any]


def _takes_axes_first(draw: Draw) -> bool:
    try:
        return next(iter(inspect.signature(loaded(draw)).parameters), "") in ("ax", "axes", "axis")
    except (TypeError, ValueError):  # it has no signature
        return False


def drawings(draw: Draw, designs: dict[str, pd.Series]) -> tuple[dict[str, str], list[str]]:
    """A data URI for each design that could be drawn, and a note if any could not."""
    drawn, errors = {}, []
    for key, design in designs.items():
        figure = Figure(figsize=(3.2, 2.0), layout="constrained")
        axes = figure.subplots()
        try:
            draw(*((axes, design) if _takes_axes_first(draw) else (design, axes)))
            drawn[key] = as_data_uri(figure)
        except (
            Exception,
            SystemExit,
        ) as error:  # the designs were paid for, and the picture was not
            errors.append(f"{type(error).__name__}: {error}")
    return drawn, [f"{len(errors):,} designs could not be drawn. {error}" for error in errors[:1]]
