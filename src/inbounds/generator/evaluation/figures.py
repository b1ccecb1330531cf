"""The figures of an evaluation."""

from dataclasses import dataclass

from inbounds.generator.evaluation.certificate import Certificate
from inbounds.generator.evaluation.comparison import Comparison


@dataclass(frozen=True)
class Figures:
    """`Report` says what each one means."""

    samples: int
    held_out: int
    violations: Certificate | None
    swd: float
    swd_floor: float
    auc: float
    memorisation: float | None
    edge_mass: float | None
    lost_weight: list[tuple[str, float, float]]
    rule_failures: dict[str, tuple[int, int]]
    comparison: Comparison | None
    certificate: Certificate | None
    queries: int
    evaluation_queries: int
    notes: list[str]
    predictions: dict[str, dict[str, float]]
