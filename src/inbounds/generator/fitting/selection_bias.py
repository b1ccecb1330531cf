"""Whether dropping the samples that break the rules has bent the distribution."""

import numpy as np
from scipy.stats import ks_2samp

from inbounds.asking.job import Job
from inbounds.domain.rules.rules import all_hold
from inbounds.generator.sampler import Sampler, take
from inbounds.training.run import seed_for

COMPARED = 3_000
LEAST_ROWS = 100
DROPPED = 0.1  # the share of samples that must be dropped,
SHIFT = 0.08  # and the rise in a column's Kolmogorov–Smirnov distance, for a note


def note_selection_bias(sampler: Sampler, real: np.ndarray, job: Job) -> None:
    """`real` are examples that keep the rules."""
    if not sampler.filters_by_rules or len(real) < LEAST_ROWS:
        return
    samples = take(sampler.stream(seed_for(job.seed, "skew"), screen=False), COMPARED)
    kept = samples[all_hold(sampler.rules, samples)]
    if not LEAST_ROWS <= len(kept) < (1 - DROPPED) * len(samples):
        return

    def distances(rows: np.ndarray) -> np.ndarray:
        return ks_2samp(
            *(np.nan_to_num(each, nan=-1e300) for each in (real[:COMPARED], rows)), method="asymp"
        ).statistic

    worse = distances(kept) - distances(samples)
    if skewed := [
        str(sampler.schema.names[i]) for i in worse.argsort()[::-1][:5] if worse[i] > SHIFT
    ]:
        job.note(
            f"The rules drop {100 * (1 - len(kept) / len(samples)):.0f} % of the samples, which skews "
            f"{', '.join(skewed)} away from the data. Write an equality as `column == expression`, "
            "and the column is computed instead."
        )
