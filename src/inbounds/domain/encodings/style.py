"""How a table's cells are encoded."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inbounds.domain.encodings.marginals import clustered_anchors, has_clusters, standard_anchors


@dataclass(frozen=True)
class Style:
    anchors: Callable[[np.ndarray], np.ndarray] = clustered_anchors  # see `marginals`
    rescales: bool = True  # if not, values are left exactly as they are
    confines: bool = True  # columns keep their ranges and their linear relations
    whitens: Callable[[np.ndarray], bool] = lambda column: not has_clusters(column)
    computes: bool = True  # columns that follow from others by a rule are computed
    discovers: bool = True  # and so are those that are seen to
    types_by_values: bool = True  # dates in text and row numbers are recognised
    categorical_network: bool = True  # a table of mostly categories gets a network of its own


STYLES = {
    "auto": Style(),
    "standard": Style(
        lambda column: standard_anchors(column.mean(), column.std()),
        confines=False,
        whitens=lambda column: False,
        computes=False,
    ),
    "none": Style(
        lambda column: standard_anchors(0.0, 1.0),
        rescales=False,
        confines=False,
        whitens=lambda column: False,
        computes=False,
    ),
}
