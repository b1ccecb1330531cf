"""Models that change given inputs so that they pass."""
