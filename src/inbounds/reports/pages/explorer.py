"""The page on which designs are compared and chosen. It is made from a *view*, which is all JSON."""

from importlib import resources
from typing import Any

import pandas as pd
from markupsafe import Markup

from inbounds.reports.pages.drawings import Draw, drawings
from inbounds.reports.pages.page import template

MOST_DRAWN = 40
# In this order.
SCRIPTS = "dom quantities state axis parallel table compare chart curves scatter crashes main"


def _to_draw(view: dict[str, Any]) -> dict[str, pd.Series]:
    places = list(dict.fromkeys([*view["shortList"], *range(len(view["labels"]))]))[:MOST_DRAWN]
    return {
        f"{kind} {i}": pd.Series({name: cells[i] for name, cells in view[kind].items()})
        for kind in ("designs", "before")
        if kind in view
        for i in places
    }


def explorer(view: dict[str, Any], draw: Draw | None, tag: str = "") -> str:
    """A page with a `tag` is served live, and asks whether there is one with another."""
    drawn, notes = drawings(draw, _to_draw(view)) if draw else ({}, [])
    folder = resources.files(__package__) / "script"
    script = "\n".join((folder / f"{name}.js").read_text("utf-8") for name in SCRIPTS.split())
    return template("explorer.html").render(
        title=view["title"],
        verdicts=view["verdicts"],
        tables=view["tables"],
        notes=view["notes"] + notes,
        view=view | {"drawn": drawn, "tag": tag},
        script=Markup(script),
    )
