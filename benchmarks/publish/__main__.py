"""Rewrites the plots and the tables of the docs: python -m benchmarks.publish"""

from benchmarks.publish.pages import PAGES, page
from benchmarks.publish.paper import plot_images, plot_trade_off

plot_trade_off()
plot_images()
for each in PAGES:
    each.write_text(page(each), encoding="utf-8")
