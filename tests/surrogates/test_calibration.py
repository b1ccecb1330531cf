"""Whether a surrogate's doubt is as large as its errors."""

import numpy as np
import pandas as pd
import pytest
import torch

import inbounds
from inbounds.surrogates.outputs.breaking import BreakingNets, Verdicts
from inbounds.training.optimiser import Optimiser

ALLOYS = {"steel": 0.8, "brass": 0.17, "titanium": 0.03}


def designs(rng, alloys):
    return pd.DataFrame(
        {"w": rng.uniform(1, 5, len(alloys)), "h": rng.uniform(1, 5, len(alloys)), "alloy": alloys}
    )


def stress(rows):
    shape = {"steel": np.sin(rows.w), "brass": np.cos(rows.h), "titanium": 2 - rows.w * rows.h / 8}
    return rows.w + np.select([rows.alloy == name for name in shape], list(shape.values()))


@pytest.mark.parametrize("seed", [0, 1])
def test_errors_are_within_the_doubt_in_each_category_and_in_rare_ones(seed):
    rng = np.random.default_rng(seed)
    known = designs(
        rng, np.repeat(list(ALLOYS), [int(100 * share) for share in ALLOYS.values()])
    ).sample(frac=1, random_state=seed)
    space = inbounds.Space({"w": (1, 5), "h": (1, 5), "alloy": list(ALLOYS)})
    study = inbounds.Study(
        space, simulate=lambda rows: {"stress": stress(rows)}, rules="stress <= 3", progress=False
    )
    study.check(known)
    fresh = designs(rng, np.repeat(list(ALLOYS), 300))
    expected = study.predict(fresh)
    is_covered = (expected.stress - stress(fresh)).abs() <= 2.5 * expected.stress_std
    assert is_covered.groupby(fresh.alloy).mean().min() >= 0.85, is_covered.groupby(
        fresh.alloy
    ).mean()


def test_a_verdict_is_learned_where_the_value_says_nothing():
    torch.manual_seed(0)
    x, nets = torch.randn(1_500, 4), BreakingNets(1, 4)
    holds = ((x[:, 0] + x[:, 1]).abs() > 0.3).float()[None]
    optimiser = Optimiser(nets)
    for step in range(250):
        nets.zero_grad()
        nets.loss(x[:1_000], Verdicts(holds[:, :1_000] * torch.nan, holds[:, :1_000])).backward()
        optimiser.step(0.02 * (1 - step / 250))
    nets.calibrate(x[1_000:1_250], torch.zeros(1, 250).double(), holds[:, 1_000:1_250])
    logits = nets.logits(x[1_250:], torch.zeros(1, 250).double())
    assert ((logits > 0) == holds[:, 1_250:].bool()).float().mean() > 0.97
