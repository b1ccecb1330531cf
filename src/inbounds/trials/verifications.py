"""The random builds that `verify` has drawn for each design, kept so that a report can count them."""

import hashlib
import json
from dataclasses import replace

import numpy as np

from inbounds.trials.entries import among
from inbounds.trials.trials import Trials


def _scatter_digest(trials: Trials) -> str:
    """Builds that were drawn for other tolerances or cases say nothing of today's."""
    variation = replace(trials.domain.variation, case_weights=[]).to_json()
    return hashlib.sha256(json.dumps(variation).encode()).hexdigest()[:16]


def drawn_builds(design: np.ndarray, trials: Trials) -> dict[int, np.ndarray]:
    """For each seed, the calls of the most builds that were asked for, each build in every case."""
    found, digest = dict[int, np.ndarray](), _scatter_digest(trials)
    for designs, entries in trials.file.designs("verifications"):
        for is_own, (scatter, seed, cells) in zip(
            among(designs, design[None]), entries, strict=True
        ):
            if is_own and scatter == digest:
                calls, held = trials.file.codebook.from_file(
                    list(map(bytes.fromhex, cells.split()))
                )
                found |= {seed: calls} if held.all() else {}
    return found


def note_builds(design: np.ndarray, calls: np.ndarray, seed: int, trials: Trials) -> None:
    """Before any is run. A longer list begins with the builds of a shorter one, and takes its place."""
    if len(calls) > len(drawn_builds(design, trials).get(seed, ())):
        cells = " ".join(row.hex() for row in trials.file.encoded(calls))
        trials.file.add_designs(
            "verifications", design[None], [_scatter_digest(trials)], [seed], [cells]
        )
