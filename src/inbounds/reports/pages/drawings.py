"""Pictures of single designs, by the user's own function."""

import base64
import inspect
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from inbounds.running.calls.importing import loaded
from inbounds.wording import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL import Image

Draw = Callable[..., Any]
MOST_IN_A_KEY = 10  # cases; Matplotlib has so many colours


def as_data_uri(picture: "Figure | Image.Image") -> str:
    buffer = io.BytesIO()
    if hasattr(picture, "savefig"):
        with warnings.catch_warnings(action="ignore"):  # about glyphs that the font lacks
            picture.savefig(buffer, format="png", dpi=110)
    else:
        picture.save(buffer, format="png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _takes_axes_first(draw: Draw) -> bool:
    try:
        return next(iter(inspect.signature(loaded(draw)).parameters), "") in ("ax", "axes", "axis")
    except (TypeError, ValueError):  # it has no signature
        return False


def drawings(draw: Draw, designs: dict[str, pd.Series]) -> tuple[dict[str, str], list[str]]:
    """A data URI for each design that could be drawn, and a note if any could not."""
    from matplotlib.figure import Figure  # which is slow to import

    drawn, errors = {}, []
    for key, design in designs.items():
        figure = Figure(figsize=(3.2, 2.0), layout="constrained")
        axes = figure.subplots()
        try:
            draw(*((axes, design) if _takes_axes_first(draw) else (design, axes)))
            drawn[key] = as_data_uri(figure)
        except (Exception, SystemExit) as error:
            # The designs were paid for, and the picture was not.
            errors.append(f"{type(error).__name__}: {error}")
    return drawn, [
        f"{counted(len(errors), 'design')} could not be drawn. {error}" for error in errors[:1]
    ]


def drawn_curves(plot: dict[str, Any]) -> str:
    """A data URI of the first design's lines in one of `curve_plots`, for a page with no script."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes, lines = figure.subplots(), plot["lines"][0]
    drawn = [axes.plot(*np.array(line["points"], dtype=float), linewidth=1.3)[0] for line in lines]
    for line in lines:
        for limit in line["limits"]:
            axes.plot(*np.array(limit, dtype=float), color="#dc1e1e", linestyle="--", linewidth=1.3)
    marks = sorted((mark for line in lines for mark in line["tightest"]), key=lambda x: -x["slack"])
    for mark in {each["rule"]: each for each in marks}.values():
        axes.plot(mark["at"], mark["value"], "ko", fillstyle="none", markersize=9)
    axes.set_xscale("log" if plot["logs"][0] else "linear")
    axes.set_yscale("log" if plot["logs"][1] else "linear")
    axes.set_xlabel(plot["along"], parse_math=False)
    axes.set_ylabel(plot["name"], parse_math=False)
    axes.grid(alpha=0.3)
    if 1 < len(lines) <= MOST_IN_A_KEY:
        for text in axes.legend(drawn, [line["case"] for line in lines], fontsize=8).get_texts():
            text.set_parse_math(False)
    return as_data_uri(figure)
