"""Rewrites the plots and the tables of the docs: python -m benchmarks.publish"""

from benchmarks.publish.designs import plot_boom, plot_calls, plot_curve
from benchmarks.publish.optima import plot_optima
from benchmarks.publish.pages import PAGES, page
from benchmarks.publish.paper import plot_images, plot_resnet50, plot_trade_off

PLOTS = plot_curve, plot_trade_off, plot_calls, plot_boom, plot_optima, plot_images, plot_resnet50

for plot in PLOTS:
    plot()
for each in PAGES:
    each.write_text(page(each), encoding="utf-8")
