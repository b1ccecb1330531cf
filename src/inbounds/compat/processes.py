"""The Gaussian processes of format 3, whose inputs end in learned sums of the columns."""

from typing import Any

import torch
from torch import Tensor

from inbounds.surrogates.outputs.gaussian import Process, scaled

VIEWS = 3


class _WithSums(Process):
    def inputs(self, views: Tensor) -> Tensor:
        return torch.cat([scaled(views, self.weights), views[0] @ self.weights[:, VIEWS:].mT], 2)


def upgrade_processes(surrogate: Any) -> None:
    for name, part in list(surrogate.named_children()):
        if isinstance(part, Process) and part.weights.shape[1] > VIEWS:
            setattr(surrogate, name, _WithSums(part.state_dict()))
