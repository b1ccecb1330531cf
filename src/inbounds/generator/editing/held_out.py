"""Showing held-out images to a classifier. A run folder keeps the answers, so each is paid for once."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from inbounds.errors import CheckerError, InboundsError
from inbounds.files.storage import PathLike
from inbounds.running.identity.fingerprint import fingerprint
from inbounds.training.checkpoints import Checkpoints
from inbounds.trials.manifest import make_run_folder

BATCH = 256


class HeldOut:
    """`fools(images, labels)` says which images get a wrong label. Its answers are kept under `name`."""

    def __init__(
        self,
        fools: Callable[[Any, np.ndarray], np.ndarray],
        labels: np.ndarray,
        as_given: Callable[[np.ndarray], Any],
        run_dir: PathLike | None,
        name: str,
    ) -> None:
        self._fools, self._labels, self._as_given, self._name = fools, labels, as_given, name
        self._checkpoints = Checkpoints(make_run_folder(Path(run_dir)) if run_dir else None)
        self._identity = fingerprint(fools) if run_dir else ""
        self._answers = (self._checkpoints.load(name) or (None, {}))[1]

    def fooled(self, images: np.ndarray) -> np.ndarray:
        """For one version of every held-out image, in the order of the labels."""
        batches = np.array_split(np.arange(len(images)), -(-len(images) // BATCH))
        return np.concatenate([self._batch(images[rows], self._labels[rows]) for rows in batches])

    def accuracy(self, images: np.ndarray) -> float:
        return float(1 - self.fooled(images).mean())

    def _batch(self, images: np.ndarray, labels: np.ndarray) -> np.ndarray:
        asked = repr((self._identity, labels.tolist())).encode() + images.tobytes()
        key = hashlib.sha256(asked).hexdigest()
        if key not in self._answers:
            self._answers[key] = torch.tensor(self._ask(images, labels))
            self._checkpoints.save(self._name, None, self._answers)
        return self._answers[key].numpy()

    def _ask(self, images: np.ndarray, labels: np.ndarray) -> np.ndarray:
        try:
            return self._fools(self._as_given(images), labels)
        except InboundsError:
            raise
        except Exception as error:
            raise CheckerError(
                f"The classifier raised {error!r} on a batch of shape {images.shape}."
            ) from error
