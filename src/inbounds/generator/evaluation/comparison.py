"""The honest comparison: this model against the plain flow with failures thrown away."""

import math
from dataclasses import dataclass

from inbounds.generator.evaluation.certificate import Certificate


@dataclass(frozen=True)
class Comparison:
    """Checker calls for each valid sample, and the samples after which `fit`'s calls are repaid.

    `break_even` assumes that every sample is still checked, and is None for "never".
    `break_even_unchecked` assumes that samples are used unchecked, at the model's violation rate.
    """

    plain: Certificate
    plain_calls: float | None
    model_calls: float | None
    break_even: int | None
    break_even_unchecked: int

    @classmethod
    def of(cls, model: Certificate, plain: Certificate, queries: int) -> "Comparison":
        def calls(measured: Certificate) -> float | None:
            return 1 / (1 - measured.rate) if measured.rate < 1 else None

        before, after = calls(plain), calls(model)
        clear_gain = model.interval[1] < plain.rate and model.rate < plain.interval[0]
        saved = (before or math.inf) - after if after and clear_gain else 0
        break_even = math.ceil(queries / saved) if saved else None
        return cls(plain, before, after, break_even, math.ceil(queries * (1 - plain.rate)))
