"""Verified designs from a costly simulator, for few calls to it."""

import importlib
from typing import TYPE_CHECKING, Any

from inbounds.errors import CheckerError, InboundsError, InboundsWarning, SamplingError, StillQueued

if TYPE_CHECKING:
    from inbounds import sets
    from inbounds.domain.space import Choice, Range, Space
    from inbounds.domain.tolerances import Tolerance
    from inbounds.generator.editing.robustness_report import Robustness
    from inbounds.generator.evaluation.certificate import Certificate
    from inbounds.generator.evaluation.report import Report
    from inbounds.generator.flow.matching import matching_loss
    from inbounds.generator.flow.rollout import rollout
    from inbounds.generator.model import Model, load
    from inbounds.generator.penalties.critic import CriticObjective
    from inbounds.generator.penalties.distance import DistanceObjective
    from inbounds.generator.penalties.exploration import ExplorationObjective
    from inbounds.reports.best import Best
    from inbounds.reports.calibrated import Calibrated
    from inbounds.reports.found import Found
    from inbounds.reports.repaired import Repaired
    from inbounds.reports.review import Review
    from inbounds.robustness import measure_robustness
    from inbounds.running.checker import Checker, per_row
    from inbounds.running.queue.request import Queue
    from inbounds.running.solver.solver import Solver
    from inbounds.settings import Editing, Settings
    from inbounds.study import Study
    from inbounds.surrogates.verdicts.critic import Critic
    from inbounds.verbs import calibrate, find, fit, optimize, repair

__version__ = "0.1.0"

# Imported on first use, so that `inbounds --help` and checker workers start without PyTorch.
_HOMES = {
    "study": ["Study"],
    "verbs": ["find", "optimize", "repair", "calibrate", "fit"],
    "domain.space": ["Choice", "Range", "Space"],
    "domain.tolerances": ["Tolerance"],
    "running.checker": ["Checker", "per_row"],
    "running.queue.request": ["Queue"],
    "running.solver.solver": ["Solver"],
    "reports.found": ["Found"],
    "reports.best": ["Best"],
    "reports.calibrated": ["Calibrated"],
    "reports.repaired": ["Repaired"],
    "reports.review": ["Review"],
    "settings": ["Editing", "Settings"],
    "robustness": ["measure_robustness"],
    "surrogates.verdicts.critic": ["Critic"],
    "generator.model": ["Model", "load"],
    "generator.evaluation.certificate": ["Certificate"],
    "generator.evaluation.report": ["Report"],
    "generator.editing.robustness_report": ["Robustness"],
    "generator.flow.matching": ["matching_loss"],
    "generator.flow.rollout": ["rollout"],
    "generator.penalties.critic": ["CriticObjective"],
    "generator.penalties.distance": ["DistanceObjective"],
    "generator.penalties.exploration": ["ExplorationObjective"],
}
__all__ = [
    "CheckerError",
    "InboundsError",
    "InboundsWarning",
    "SamplingError",
    "StillQueued",
    "sets",
]
__all__ += [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    if name == "sets":
        return importlib.import_module("inbounds.sets")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"inbounds.{home}"), name)
    raise AttributeError(f"module 'inbounds' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
