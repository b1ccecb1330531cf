"""Other multi-fidelity optimisers, on the unit cube. Each runs until its `real` model raises."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

Model = Callable[[np.ndarray], float]
FIRST_REAL = 3  # of the cheap model's first points are also run on the real one


class Budget(NamedTuple):
    columns: int
    real_calls: int
    cheap_calls: int


def smt_mfsego(real: Model, cheap: Model, budget: Budget, seed: int) -> None:
    """Half of the cheap calls are a Latin hypercube. It then chooses each call's fidelity itself.

    It has a step for every call that is left, of either kind, so it may overspend the cheap ones.
    """
    import smt_optim

    columns, real_calls, cheap_calls = budget
    points = stats.qmc.LatinHypercube(columns, rng=seed).random(cheap_calls // 2)
    smt_optim.minimize(
        [lambda x: cheap(x.ravel()), lambda x: real(x.ravel())],
        np.tile([0.0, 1.0], (columns, 1)),
        method="mfsego",
        costs=[0.01, 1],
        max_iter=cheap_calls - len(points) + real_calls - FIRST_REAL,
        driver_kwargs={"xt_init": [points, points[:FIRST_REAL]], "seed": seed},
        verbose=False,
    )


def botorch_mf(real: Model, cheap: Model, budget: Budget, seed: int) -> None:
    """All the cheap calls are a Latin hypercube. Real ones follow log expected improvement."""
    from botorch.acquisition.analytic import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskMultiFidelityGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    columns, _, cheap_calls = budget
    points = stats.qmc.LatinHypercube(columns, rng=seed).random(cheap_calls)
    x = [[*each, 0.0] for each in points] + [[*each, 1.0] for each in points[:FIRST_REAL]]
    y = [-(real if fidelity else cheap)(np.array(point)) for *point, fidelity in x]
    box = torch.tensor([[0.0], [1.0]]).double().expand(2, columns + 1)
    while True:
        data = torch.tensor(x).double(), torch.tensor(y).double()[:, None]
        model = SingleTaskMultiFidelityGP(*data, data_fidelities=[columns])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        gain = LogExpectedImprovement(model, max(y[cheap_calls:]))
        new = optimize_acqf(gain, box, 1, 5, 256, fixed_features={columns: 1.0})[0][0].numpy()
        x.append(new.tolist())
        y.append(-real(new[:-1]))


PEERS = {"smt": ("smt_optim", smt_mfsego), "botorch": ("botorch", botorch_mf)}
