"""A run folder: what a killed fit needs in order to go on."""

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from inbounds.checking.ledger import Ledger
from inbounds.errors import InboundsError
from inbounds.files.storage import PathLike, atomic, read_tensors, write_tensors

RUN_VERSION = 3
CHECKPOINT = "inbounds checkpoint"


class RunFolder:
    """With a `path` of None, the ledger stays in memory and nothing is saved.

    `identity` gives, for a format version, what this run's "data", "checker" and "settings" are. A
    folder that was made with anything else is refused, except in the entries named by `accept`.
    Each `scope` has checkpoints of its own, beside the one ledger.
    """

    def __init__(
        self,
        path: PathLike | None,
        like: np.ndarray,
        identity: Callable[[int], dict[str, Any]] = lambda version: {},
        accept: tuple[str, ...] = (),
        scope: str = "",
    ) -> None:
        self._scope = scope
        self.version, self._identity = RUN_VERSION, cache(identity)
        self.path = None if path is None else Path(path)
        if self.path is None:
            self.ledger = Ledger(like)
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InboundsError(f"Cannot make the run folder {path}: {error.strerror}.") from error
        self.ledger = Ledger(like, self.path / "ledger.sqlite")  # also locks the folder
        try:
            self._compare(self.path / "run.json", accept)
        except InboundsError:
            self.ledger.close()
            raise
        for leftover in self.path.glob(f".*.{'[0-9a-f]' * 8}.partial.*"):
            leftover.unlink()

    @staticmethod
    def first_version(path: PathLike | None) -> int:
        """The format that the folder was made in, whatever it has been upgraded to."""
        try:
            saved = json.loads((Path(path or "\0") / "run.json").read_bytes())
            return int(saved.get("first_version", saved["version"]))
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return RUN_VERSION

    def _compare(self, manifest: Path, accept: tuple[str, ...]) -> None:
        if not manifest.exists():
            if self.ledger.calls:
                raise InboundsError(
                    f"{manifest} is missing, so the ledger's origin is unknown. Use another folder."
                )
            return
        try:
            saved = json.loads(manifest.read_bytes())
            self.version, before = int(saved["version"]), saved["identity"]
        except (ValueError, KeyError, TypeError) as error:
            raise InboundsError(
                f"{manifest} is damaged or not from inbounds. Use another folder."
            ) from error
        if self.version > RUN_VERSION:
            raise InboundsError(f"{self.path} is from a newer inbounds. Upgrade to resume it.")
        now = json.loads(json.dumps(self._identity(self.version)))
        causes = {
            "data": "other data. Use another folder.",
            "checker": "another checker. Use another folder or, if its verdicts still stand, "
            "Checker(..., same_as_before=True) or --same-checker.",
            "settings": f"other settings: {before['settings']}. Repeat those, or use another folder.",
        }
        for part, cause in causes.items():
            if before[part] != now[part] and part not in accept:
                raise InboundsError(f"The run folder {self.path} was made with {cause}")
        self._identity(RUN_VERSION)  # before any call can change what the checker holds

    def claim(self) -> None:
        """Mark the folder as this run's, once nothing has refused it."""
        if self.path:
            manifest = {
                "version": RUN_VERSION,
                "first_version": self.first_version(self.path),
                "identity": self._identity(RUN_VERSION),
            }
            with atomic(self.path / "run.json") as temporary:
                temporary.write_text(json.dumps(manifest, indent=1))

    def _file(self, name: str) -> str:
        shared = not self._scope or name in ("seed", "attempts")
        return f"{name}.safetensors" if shared else f"{name}-{self._scope}.safetensors"

    def save(self, name: str, state: Any, tensors: dict[str, Tensor]) -> None:
        if self.path:
            write_tensors(self.path / self._file(name), CHECKPOINT, RUN_VERSION, state, tensors)

    def load(self, name: str) -> tuple[Any, dict[str, Tensor]] | None:
        if self.path and (file := self.path / self._file(name)).exists():
            return read_tensors(file, CHECKPOINT, RUN_VERSION)
        return None
