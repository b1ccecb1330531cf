"""Draws an airfoil on the page of a search. From the checkout's root:

inbounds page RUN_DIR -o airfoils.html --draw examples.draw_airfoil:draw
"""

import pandas as pd
from matplotlib.axes import Axes

from examples import xfoil


def draw(design: pd.Series, axes: Axes) -> None:
    (upper,), (lower,) = xfoil.surfaces(design[xfoil.SHAPE].to_numpy(float)[None])
    axes.fill_between(xfoil.CHORD, lower, upper, color="#2563b0", linewidth=0)
    axes.set(aspect=1, ylim=(-0.15, 0.25))
    axes.axis("off")
