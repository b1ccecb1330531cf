"""What a model's surrogate expects of given rows."""

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from inbounds.data.rules.rules import all_hold
from inbounds.errors import InboundsError
from inbounds.generator.sampler import Sampler
from inbounds.surrogates.outputs.surrogate import OutputSurrogate


def expected_outputs(
    sampler: Sampler, values: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The outputs' names, means and standard deviations; none without a surrogate of outputs."""
    surrogate = sampler.surrogate
    names = surrogate.limits.names if isinstance(surrogate, OutputSurrogate) else []
    if not isinstance(surrogate, OutputSurrogate) or not len(values):
        return names, (none := np.zeros((len(values), len(names)))), none
    moments = sampler.in_chunks(
        values,
        lambda _, features: torch.stack(surrogate.forecast(features.cpu()).moments()).permute(
            2, 0, 1
        ),
    )
    return names, moments[:, 0, : len(names)], moments[:, 1, : len(names)]


def predict(sampler: Sampler, values: np.ndarray) -> pd.DataFrame:
    if sampler.surrogate is None or sampler.schema.labels:
        raise InboundsError(
            'This model has no surrogate to predict with. Fit it by "auto" with simulate=, or with a '
            "checker that rejects some rows and takes no labels."
        )
    names, means, spreads = expected_outputs(sampler, values)
    chance = expit(sampler.score(values)) * all_hold(sampler.rules, values)
    columns = [*names, *(f"{name}_std" for name in names), "pass_chance"]
    return pd.DataFrame(np.column_stack([means, spreads, chance]), columns=columns)
