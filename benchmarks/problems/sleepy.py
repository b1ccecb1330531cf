"""A simulator that takes its time. Workers import this file, so it needs no PyTorch."""

import time
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from inbounds.demo import simulator

SIGMA = 0.5  # of a call's log-normal time
STRAGGLERS, STRAGGLING = 0.03, 10  # this share of the calls takes so many times as long


@dataclass(frozen=True)
class Sleepy:
    """The demo's simulator, made slow. It logs its own seconds, so that we do not time ourselves."""

    log: Path
    median: float

    def __call__(self, rows: pd.DataFrame) -> pd.DataFrame:
        for row in rows.itertuples(index=False):
            rng = np.random.default_rng(zlib.crc32(repr(row).encode()))
            seconds = self.median * rng.lognormal(0, SIGMA)
            seconds *= STRAGGLING if rng.random() < STRAGGLERS else 1
            time.sleep(seconds)
            with self.log.open("a") as log:
                log.write(f"{seconds}\n")
        return simulator.simulate(rows)
