"""Plots, and the HTML that people read."""
