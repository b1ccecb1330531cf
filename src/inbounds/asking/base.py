"""What a question needs to know of the fitted model that it has as its `base`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import nn

from inbounds.domain.encodings.encoding import Encoding
from inbounds.domain.schema import Schema


class Base(NamedTuple):
    """`network` is its plain flow's, and `draw_rows` gives that flow's samples, for a fit with no data."""

    schema: Schema
    encoding: Encoding
    rules: list[str]
    is_editor: bool
    condition_columns: list[int]
    network: nn.Module
    draw_rows: Callable[[], np.ndarray]
