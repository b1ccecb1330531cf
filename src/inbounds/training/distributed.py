"""Data-parallel training under `torchrun`.

Every process runs the same fit. They share out each batch and average their gradients. The leader,
rank 0, makes every decision, and alone calls the checker and writes files.
"""

import atexit
import datetime
import os
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from inbounds.errors import InboundsError
from inbounds.training.optimiser import gradient_of

T = TypeVar("T")


class ProcessGroup:
    """The processes that train together; a group of one does nothing."""

    def __init__(self, device: torch.device) -> None:
        launched = "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ["WORLD_SIZE"]) > 1
        if launched and not dist.is_initialized():
            backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
            if device.type == "cuda":
                torch.cuda.set_device(device)  # where NCCL works
            # The others wait for as long as the leader's checker takes.
            dist.init_process_group(backend, timeout=datetime.timedelta(days=7))
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        joined = dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)
        self.leads = self.rank == 0

    def on_leader(self, function: Callable[[], T]) -> T:
        """Run `function` on the leader, and give everyone its result or its error."""
        if self.size == 1:
            return function()
        box: list[Any] = [None, None]
        if self.leads:
            size, self.size = self.size, 1  # what `function` calls must not wait for the others
            try:
                box[0] = function()
            except InboundsError as error:
                box[1] = error
            finally:
                self.size = size
        dist.broadcast_object_list(box)
        if box[1]:
            raise box[1]
        result: T = box[0]
        return result

    def gather(self, mine: T) -> list[T]:
        everyone = [mine] * self.size
        if self.size > 1:
            dist.all_gather_object(everyone, mine)
        return everyone

    def average_gradients(self, module: nn.Module) -> None:
        if self.size > 1:
            parameters = [p for p in module.parameters() if p.requires_grad]
            flat = torch.cat([gradient_of(p).flatten() for p in parameters])
            dist.all_reduce(flat)
            for p, part in zip(
                parameters, flat.split([p.numel() for p in parameters]), strict=True
            ):
                p.grad = part.view_as(p) / self.size

    def copy_from_leader(self, module: nn.Module) -> None:
        if self.size > 1:
            for tensor in module.state_dict().values():
                dist.broadcast(tensor, 0)
