"""What every step of one run shares: its seed, device, clock, processes, folder and messages."""

import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from tqdm import tqdm as plain_tqdm
from tqdm.auto import tqdm

from inbounds.errors import InboundsError
from inbounds.training.checkpoints import Checkpoints
from inbounds.training.clock import Clock
from inbounds.training.distributed import ProcessGroup

T = TypeVar("T")
LOG_SECONDS = 10  # between lines of progress in a log


def as_device(device: str | torch.device | None) -> torch.device:
    """None picks CUDA where there is one, and the CPU otherwise."""
    try:
        chosen = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
        if chosen.type == "cuda" and chosen.index is None and "LOCAL_RANK" in os.environ:
            chosen = torch.device("cuda", int(os.environ["LOCAL_RANK"]))  # one each under torchrun
        return torch.zeros(1, device=chosen).device
    except (RuntimeError, AssertionError, ImportError, TypeError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InboundsError(f'Cannot use the device {device!r}: {reason}. Try "cpu".') from error


def seed_for(*parts: object) -> int:
    """The words among `parts` only name a stream of random numbers. Changing one changes results."""
    return zlib.crc32(repr(parts).encode())


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed PyTorch's generators for a block, and put the caller's state back after it."""
    other = device if device and device.type not in ("cpu", "meta") else None
    with torch.random.fork_rng(
        [other] if other else [], device_type=other.type if other else "cuda"
    ):
        torch.default_generator.manual_seed(seed)
        if other:
            module = torch.get_device_module(other)  # which seeds its current device
            with module.device(other) if hasattr(module, "device") else nullcontext():
                module.manual_seed(seed)
        yield


def is_interactive() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


class _Lines(plain_tqdm):
    """Progress for a log file: a plain line now and then."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            print(f"{self.desc}: {self.n:,} of {self.total:,}", file=sys.stderr, flush=True)
        return False

    def clear(self, nolock: bool = False) -> None:
        """A line that is written stays."""


@dataclass
class Run:
    seed: int
    device: torch.device
    clock: Clock
    group: ProcessGroup
    checkpoints: Checkpoints
    progress: bool
    notes: list[str] = field(default_factory=list)
    curves: dict[str, list[float]] = field(default_factory=dict)

    def once(self, function: Callable[[], T]) -> T:
        """For a step that trains nothing: one process takes it, and all get its result."""
        return self.group.on_leader(function)

    def load(self, name: str) -> tuple[Any, dict[str, torch.Tensor]] | None:
        return self.once(lambda: self.checkpoints.load(name))

    def share(self, rows: int) -> int:
        """This process's part of a batch."""
        return -(-rows // self.group.size)

    def own_seed(self, *purpose: object) -> int:
        """A seed that differs between processes."""
        return seed_for(self.seed, *purpose, self.group.rank)

    def note(self, message: str) -> None:
        """Tell the user now, and keep the message with the model."""
        if message not in self.notes:
            self.notes.append(message)
            self.say(message)

    def say(self, message: str) -> None:
        if self.progress and self.group.leads:
            (tqdm.write if sys.stderr.isatty() else print)(message, file=sys.stderr)

    def bar(self, label: str, total: float, unit: str, shown: bool = True) -> tqdm:
        quiet = not (shown and self.progress and self.group.leads)
        # The checker is called in bursts, so a time estimate from its pace would mislead.
        form = "{l_bar}{bar}| {n_fmt}/{total_fmt}" if unit == "row" else None
        if is_interactive():
            return tqdm(
                desc=label, total=total, unit=unit, bar_format=form, disable=quiet, leave=False
            )
        return _Lines(
            desc=label,
            total=total,
            disable=quiet,
            leave=False,
            delay=LOG_SECONDS,
            mininterval=LOG_SECONDS,
        )
