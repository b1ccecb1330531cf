"""Data-parallel training under `torchrun`.

Every process runs the same fit. They share out each batch and average their gradients. The leader,
rank 0, makes every decision, and alone calls the checker and writes files.
"""

import atexit
import datetime
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import nn

from inbounds.checking.ledger.ledger import MOST_CELLS
from inbounds.checking.oracle import Oracle, OutOfQueries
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


class SharedOracle(Oracle):
    """The oracle as training uses it: every process calls, and the leader alone goes through."""

    def __init__(self, group: ProcessGroup, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._group = group

    @property
    def window(self) -> int:
        """The newest rows that training has a use for. Narrow rows count as wide, for time's sake."""
        return MOST_CELLS // max(500, self.schema.no_values().shape[1])

    def judge_all(self, values: np.ndarray, reserve: int, seconds: float) -> np.ndarray:
        """Verdicts for each process's own `values`: all of them, or `OutOfQueries`."""
        parts = self._group.gather(values)
        rows = np.concatenate(parts)

        def judge_if_affordable() -> np.ndarray:
            self.ledger.keep_newest(self.window)
            return self.judge(rows if len(rows) <= self.remaining - reserve else rows[:0], seconds)

        verdicts = self._group.on_leader(judge_if_affordable)
        if len(verdicts) < len(rows):
            raise OutOfQueries
        return np.split(verdicts, np.cumsum([len(part) for part in parts]))[self._group.rank]

    def pay(self, rows: int, reserve: int) -> None:
        """Count calls that each process makes itself, as when a distance gives gradients."""
        rows *= self._group.size
        if rows > self.spare(reserve):
            raise OutOfQueries
        self.ledger.spend(rows)

    def spare(self, reserve: int) -> int:
        return int(self._group.on_leader(lambda: self.remaining - reserve))

    def latest(self, count: int) -> list[np.ndarray]:
        """The newest rows and their verdicts."""
        return self._group.on_leader(lambda: [each[-count:] for each in self.ledger.entries()])
