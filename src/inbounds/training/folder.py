"""A run folder: what a killed fit needs in order to go on."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from inbounds.checking.ledger import Ledger
from inbounds.errors import InboundsError
from inbounds.files.storage import PathLike, atomic, read_tensors, write_tensors

RUN_VERSION = 1
CHECKPOINT = "inbounds checkpoint"


class RunFolder:
    """With a `path` of None, the ledger stays in memory and nothing is saved.

    `identity` maps "data", "checker" and "settings" to what this run is; a folder that was made
    with anything else is refused, except in the entries named by `accept`.
    """

    def __init__(
        self,
        path: PathLike | None,
        like: np.ndarray,
        identity: dict[str, Any],
        accept: tuple[str, ...] = (),
    ) -> None:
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
            self._claim(self.path / "run.json", json.loads(json.dumps(identity)), accept)
        except InboundsError:
            self.ledger.close()
            raise
        for leftover in self.path.glob(".*.partial.*"):
            leftover.unlink()

    def _claim(self, manifest: Path, identity: dict[str, Any], accept: tuple[str, ...]) -> None:
        if manifest.exists():
            try:
                saved = json.loads(manifest.read_bytes())
                newer, before = saved["version"] > RUN_VERSION, saved["identity"]
            except (ValueError, KeyError, TypeError) as error:
                raise InboundsError(
                    f"{manifest} is damaged or not from inbounds. Use another folder."
                ) from error
            if newer:
                raise InboundsError(f"{self.path} is from a newer inbounds. Upgrade to resume it.")
            causes = {
                "data": "other data. Use another folder.",
                "checker": "another checker. Use another folder or, if its verdicts still stand, "
                "Checker(..., same_as_before=True) or --same-checker.",
                "settings": f"other settings: {before['settings']}. Repeat those, or use another folder.",
            }
            for part, cause in causes.items():
                if before[part] != identity[part] and part not in accept:
                    raise InboundsError(f"The run folder {self.path} was made with {cause}")
        elif self.ledger.calls:
            raise InboundsError(
                f"{manifest} is missing, so the ledger's origin is unknown. Use another folder."
            )
        with atomic(manifest) as temporary:
            temporary.write_text(
                json.dumps({"version": RUN_VERSION, "identity": identity}, indent=1)
            )

    def save(self, name: str, state: Any, tensors: dict[str, Tensor]) -> None:
        if self.path:
            write_tensors(
                self.path / f"{name}.safetensors", CHECKPOINT, RUN_VERSION, state, tensors
            )

    def load(self, name: str) -> tuple[Any, dict[str, Tensor]] | None:
        if self.path and (file := self.path / f"{name}.safetensors").exists():
            return read_tensors(file, CHECKPOINT, RUN_VERSION)
        return None
