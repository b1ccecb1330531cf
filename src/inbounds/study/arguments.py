"""The arguments that the verbs share, as the user gave them. `fit` documents each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch

from inbounds.files.storage import PathLike
from inbounds.model import Model
from inbounds.settings import Editing, Settings


@dataclass(frozen=True)
class Arguments:
    data: Any
    valid: Any = None
    simulate: Any = None
    distance: Callable[..., Any] | None = None
    rules: str | Sequence[str] = ()
    outputs: str | Sequence[str] = ()
    conditions: Sequence[Any] = ()
    given: Any = None
    keep: str | Sequence[Any] = ()
    draw: Callable[..., Any] | None = None
    minimize: str | Sequence[str] = ()
    maximize: str | Sequence[str] = ()
    invalid: Any = None
    base: Model | None = None
    edit: Editing | None = None
    settings: Settings | None = None
    ask: PathLike | bool = False
    tell: Any = None
    correct: bool = False
    batch: int | None = None
    run_dir: PathLike | None = None
    time_limit: float | None = None
    seed: int | None = 0
    device: str | torch.device | None = None
    progress: bool = True

    @classmethod
    def among(cls, given: dict[str, Any]) -> "Arguments":
        """From a verb's `locals()`. Its other arguments are its own business."""
        return cls(
            **{field.name: given[field.name] for field in fields(cls) if field.name in given}
        )

    @property
    def elsewhere(self) -> bool:
        """Whether the check is run by ask and tell."""
        return bool(self.ask) or self.tell is not None
