"""Boosted trees for quantities that go in steps. scikit-learn grows them, and tensors hold them."""

import numpy as np
import torch
from torch import Tensor, nn

TREES, DEPTH, RATE = 200, 3, 0.1
MOST_ROWS = 4_000


def grow(x: Tensor, y: Tensor) -> Tensor:
    """Complete trees for the known cells of `y`, (TREES, nodes, 2): a column and its threshold.

    Node i leads to 2i + 1 and 2i + 2. A leaf holds its value in place of a threshold.
    """
    from sklearn.ensemble import GradientBoostingRegressor  # which is slow to import

    rows = (~y.isnan()).nonzero()[-MOST_ROWS:, 0]
    boosted = GradientBoostingRegressor(
        n_estimators=TREES,
        learning_rate=RATE,
        max_depth=DEPTH,
        min_samples_leaf=5,
        max_features=0.4,
        subsample=0.7,
        init="zero",
        random_state=0,
    ).fit(x[rows].numpy(), y[rows].numpy())
    nodes = np.zeros((TREES, 2 ** (DEPTH + 1) - 1, 2), np.float32)
    for table, (grown,) in zip(nodes, boosted.estimators_, strict=True):
        tree, sources = grown.tree_, [0]
        for place, source in enumerate(sources):
            ends = tree.children_left[source] < 0  # an early leaf is handed down both sides
            if place >= 2**DEPTH - 1:
                table[place, 1] = RATE * tree.value[source, 0, 0]
                continue
            table[place] = (0, 0) if ends else (tree.feature[source], tree.threshold[source])
            sources += (
                [source] * 2 if ends else [tree.children_left[source], tree.children_right[source]]
            )
    return torch.from_numpy(nodes)


class Forests(nn.Module):
    """`nodes` are those of `grow`, for k quantities. Calling it on (n, d) gives (k, n)."""

    nodes: Tensor

    def __init__(self, nodes: Tensor) -> None:
        super().__init__()
        self.register_buffer("nodes", nodes)

    def forward(self, x: Tensor) -> Tensor:
        columns, numbers = self.nodes.flatten(0, 1).unbind(2)
        cells = x.detach().T
        at = torch.zeros_like(cells[:1], dtype=torch.long).expand(len(columns), -1)
        for _ in range(columns.shape[1].bit_length() - 1):  # a stored forest keeps its own size
            at = (
                2 * at
                + 1
                + (cells.gather(0, columns.long().gather(1, at)) > numbers.gather(1, at)).long()
            )
        return numbers.gather(1, at).unflatten(0, self.nodes.shape[:2]).sum(1)
