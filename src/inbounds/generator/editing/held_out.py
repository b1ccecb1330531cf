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

BATCH, CHECKPOINT = 256, "held-out"


class HeldOut:
    """`fools(images, labels)` says which images get a wrong label."""

    def __init__(
        self,
        fools: Callable[[Any, np.ndarray], np.ndarray],
        labels: np.ndarray,
        as_given: Callable[[np.ndarray], Any],
        run_dir: PathLike | None,
    ) -> None:
        self._fools, self._labels, self._as_given = fools, labels, as_given
        self._checkpoints = Checkpoints(make_run_folder(Path(run_dir)) if run_dir else None)
        self._identity = fingerprint(fools) if run_dir else ""
        header, self._answers = self._checkpoints.load(CHECKPOINT) or ({}, {})
        self.queries: int = header.get("queries", 0)
        self._budgets: dict[str, int] = header.get("budgets", {})

    def spent_before(self, budget: int) -> int:
        """The queries under other budgets, on edits that this one may replace."""
        return self._budgets.setdefault(str(budget), max(0, self.queries - len(self._labels)))

    def _batches(self, images: np.ndarray) -> dict[str, np.ndarray]:
        """The rows of each batch, by a key that changes with the classifier, the images or the labels."""
        batches = {}
        for rows in np.array_split(np.arange(len(images)), -(-len(images) // BATCH)):
            asked = repr((self._identity, rows[0], self._labels[rows].tolist())).encode()
            batches[hashlib.sha256(asked + images[rows].tobytes()).hexdigest()] = rows
        return batches

    def cost(self, images: np.ndarray) -> int:
        """The queries that `fooled` would take."""
        batches = self._batches(images)
        return sum(len(rows) for key, rows in batches.items() if key not in self._answers)

    def fooled(self, images: np.ndarray) -> np.ndarray:
        """For one version of every held-out image, in the order of the labels."""
        for key, rows in (batches := self._batches(images)).items():
            if key not in self._answers:
                self.queries += len(rows)
                self._save()  # a batch counts even if its answer never comes
                self._answers[key] = torch.tensor(self._ask(images[rows], self._labels[rows]))
                self._save()
        return torch.cat([self._answers[key] for key in batches]).numpy()

    def accuracy(self, images: np.ndarray) -> float:
        return float(1 - self.fooled(images).mean())

    def _save(self) -> None:
        header = {"queries": self.queries, "budgets": self._budgets}
        self._checkpoints.save(CHECKPOINT, header, self._answers)

    def _ask(self, images: np.ndarray, labels: np.ndarray) -> np.ndarray:
        try:
            return self._fools(self._as_given(images), labels)
        except InboundsError:
            raise
        except Exception as error:
            raise CheckerError(
                f"The classifier raised {error!r} on a batch of shape {images.shape}."
            ) from error
