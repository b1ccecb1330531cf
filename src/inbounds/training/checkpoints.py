"""A run folder's checkpoints: what a killed run needs in order to go on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from inbounds.compat.headers import as_checkpoint_header
from inbounds.files.storage import read_tensors, write_tensors

RUN_VERSION = 6
CHECKPOINT = "inbounds checkpoint"
_SHARED = ("seed", "attempts")


@dataclass(frozen=True)
class Checkpoints:
    """With a `path` of None, nothing is saved.

    Each `scope`, a set of examples, rules and settings, has checkpoints of its own beside the one ledger.
    """

    path: Path | None = None
    scope: str = ""

    def _file(self, name: str) -> str:
        shared = not self.scope or name in _SHARED
        return f"{name}.safetensors" if shared else f"{name}-{self.scope}.safetensors"

    def save(self, name: str, state: Any, tensors: dict[str, Tensor]) -> None:
        if self.path:
            write_tensors(self.path / self._file(name), CHECKPOINT, RUN_VERSION, state, tensors)

    def load(self, name: str) -> tuple[Any, dict[str, Tensor]] | None:
        if self.path and (file := self.path / self._file(name)).exists():
            header, tensors = read_tensors(file, CHECKPOINT, RUN_VERSION)
            return as_checkpoint_header(header), tensors
        return None
