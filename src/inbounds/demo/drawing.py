"""Draws one tube for the page. Replace this with a drawing of your own part."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Annulus, Rectangle

COLOURS = {"aluminium": "#7d9cc4", "steel": "#4a4f57"}
ENLARGED = 4  # the cross-section, beside the side view


def draw(beam: pd.Series, axes: Axes) -> None:
    colour, diameter = COLOURS[beam["material"]], beam["diameter_mm"]
    axes.add_patch(Rectangle((0, -diameter / 2), beam["length_mm"], diameter, color=colour))
    axes.plot([0, 0], [-90, 90], color="black", linewidth=3)
    ring = ENLARGED * diameter / 2, ENLARGED * beam["wall_mm"]
    axes.add_patch(Annulus((300, -330), *ring, color=colour))
    axes.set(xlim=(-20, 1_200), ylim=(-560, 110), aspect=1)
    axes.axis("off")
