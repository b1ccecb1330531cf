"""How much each column moves each output: total Sobol indices of the surrogate, by Jansen's estimator."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from inbounds.asking.job import Job
from inbounds.domain.domain import Domain
from inbounds.domain.encodings.box import box_of
from inbounds.domain.encodings.encoding import Encoding
from inbounds.search.models.learning import Learning, task_of
from inbounds.search.strategies.prior import sobol_normal
from inbounds.surrogates.predictor import Predictor
from inbounds.surrogates.surrogate import Effort
from inbounds.training.precision import entry_point

IMPORTANCE = "What moves each output, over the ranges"

POINTS = 32, 4_096  # the least and the most, of which each is moved in each column
FULL_WORK, BRIEF_WORK = 400_000, 40_000  # predictions of one output
VAGUE = 0.2  # an error that is warned of
WITHHELD = 0.3  # one from which a page shows no figure


def _designs(domain: Domain, count: int) -> np.ndarray:
    """(2 + columns, count, columns): two even samples, and the first with each column from the second."""
    box, width = box_of(domain.schema, domain.ranges, [], []), len(domain.ranges)
    first, second = sobol_normal(count, 2 * width, 0).split(width, 1)
    crossed = torch.where(torch.eye(width, dtype=torch.bool)[:, None], second, first)
    noise = torch.cat([first[None], second[None], crossed]).flatten(0, 1)
    values = box.decode(noise).numpy()
    for each in domain.variation.uncertain:
        values[:, each.column] = each.at(noise[:, each.column].numpy())
    return values.reshape(2 + width, count, width)


class Importances(NamedTuple):
    """A row for each column, and a column for each output.

    The `errors` follow from the share of an output's variance which the surrogate cannot foresee.
    """

    indices: pd.DataFrame
    errors: pd.DataFrame


def importances(predictor: Predictor, domain: Domain, work: int = FULL_WORK) -> Importances:
    width, outputs = len(domain.ranges), len(predictor.outputs(domain.schema.no_values()).names)
    count = 2 ** int(np.log2(np.clip(work / (width + 2) / max(1, outputs), *POINTS)))
    values = _designs(domain, count).reshape(-1, width)
    names, means, deviations = predictor.outputs(values)
    if not names:
        names, means = ["pass_chance"], expit(predictor.score(values))[:, None]
        deviations = (means * (1 - means)) ** 0.5
    means = means.reshape(2 + width, count, -1)
    variance = means[:2].var((0, 1)).clip(1e-300)
    effects = np.square(means[2:] - means[0]) / 2 / variance
    unforeseen = 1 - variance / (variance + np.square(deviations[: 2 * count]).mean(0))
    indices = effects.mean(1).clip(0, 1)
    errors = unforeseen + (indices * unforeseen) ** 0.5 / 2 + effects.std(1) / count**0.5
    columns = pd.Index(domain.schema.names[: width - domain.variation.noisy], name="column")
    tables = (
        pd.DataFrame(each[: len(columns)], columns, names) for each in (indices, errors.clip(max=1))
    )
    return Importances(*tables)


def importance_lines(found: Importances) -> list[list[str]]:
    """For a page: each output with the columns that move it most."""
    lines = [["Output", "Columns, with the share of its variance that each has a part in"]]
    for name, indices in found.indices.items():
        leading = indices[indices >= min(0.03, indices.max())].nlargest(5)
        told = (
            f"{c} {100 * x:.0f} ± {100 * found.errors[name][c]:.0f} %" for c, x in leading.items()
        )
        text = "; ".join(told) if leading.max() else "None"
        is_noise = found.errors[name][leading.index].min() > WITHHELD
        lines.append(
            [name, "The calls are too few, or too close together, to tell" if is_noise else text]
        )
    return lines


@entry_point()
def importance_table(job: Job, encoding: Encoding) -> list[list[str]]:
    """A page's table of importances; no lines while there is too little to learn from."""
    job.detach()
    job.progress = False
    predictor = Learning(task_of(job, encoding), job).predictor(Effort.QUICK)
    return (
        importance_lines(importances(predictor, job.problem.domain, BRIEF_WORK))
        if predictor
        else []
    )
