"""The page on which designs are compared and chosen. It is made from a *view*, which is all JSON."""

from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from sklearn.ensemble import ExtraTreesRegressor

from inbounds.reports.pages.drawings import Draw, drawings
from inbounds.reports.pages.page import template

MOST_DRAWN = 40
MOST_EXPLAINED, LEAST_ROWS, MOST_ROWS = 12, 20, 600  # outputs, and the rows to explain one from
LEAST_SHARE = 0.1


def _drivers(view: dict[str, Any]) -> list[list[str]]:
    """For each output, the columns that trees fitted to the calls split on most."""
    tried = pd.concat([pd.DataFrame(view["behind"][kind]) for kind in ("failed", "passed")])
    tried = tried.iloc[:: 1 + len(tried) // MOST_ROWS].infer_objects()
    ranks = tried.apply(lambda cells: pd.Series(pd.factorize(cells, sort=True)[0], cells.index))
    lines = [["Output", "Columns, with their share of its variation among the calls"]]
    for name in view["outputs"][:MOST_EXPLAINED]:
        if name in tried and (known := tried[name].notna().to_numpy()).sum() >= LEAST_ROWS:
            trees = ExtraTreesRegressor(20, min_samples_leaf=2, max_features=0.5, random_state=0)
            shares = trees.fit(
                ranks[view["columns"]].to_numpy()[known], ranks[name].to_numpy()[known]
            ).feature_importances_
            first = [
                i for i in np.argsort(-shares)[:4] if shares[i] >= min(LEAST_SHARE, shares.max())
            ]
            lines.append([name, ", ".join(f"{view['columns'][i]} {shares[i]:.0%}" for i in first)])
    return lines


def _to_draw(view: dict[str, Any]) -> dict[str, pd.Series]:
    places = list(dict.fromkeys([*view["shortList"], *range(len(view["labels"]))]))[:MOST_DRAWN]
    return {
        f"{kind} {i}": pd.Series({name: cells[i] for name, cells in view[kind].items()})
        for kind in ("designs", "before")
        if kind in view
        for i in places
    }


def explorer(view: dict[str, Any], draw: Draw | None) -> str:
    drawn, notes = drawings(draw, _to_draw(view)) if draw else ({}, [])
    files = {
        "plotly": ("plotly", "package_data/plotly.min.js"),
        "script": (__package__, "explorer.js"),
    }
    scripts = {
        name: Markup(resources.files(package).joinpath(path).read_text(encoding="utf-8"))
        for name, (package, path) in files.items()
    }
    return template("explorer.html").render(
        title=view["title"],
        verdicts=view["verdicts"],
        tables=view["tables"] | {"What drives each output": _drivers(view)},
        notes=view["notes"] + notes,
        view=view | {"drawn": drawn},
        **scripts,
    )
