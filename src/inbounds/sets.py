"""Sets whose shape is known, each with `contains`, `distance` and `project`."""

from inbounds.checking.sets import Affine, Ball, Box, HalfSpaces, KnownSet, Union

__all__ = ["Affine", "Ball", "Box", "HalfSpaces", "KnownSet", "Union"]
