"""Give it examples and a check; get a generator whose samples pass the check."""

import importlib
from typing import TYPE_CHECKING, Any

from inbounds.errors import CheckerError, InboundsError, InboundsWarning, SamplingError

if TYPE_CHECKING:
    from inbounds import sets
    from inbounds.checking.checker import Checker, per_row
    from inbounds.critics.verdicts import Critic
    from inbounds.evaluation.certificate import Certificate
    from inbounds.evaluation.report import Report
    from inbounds.fitting.find import find
    from inbounds.fitting.fit import fit
    from inbounds.fitting.found import Found
    from inbounds.fitting.robustness import measure_robustness
    from inbounds.fitting.robustness_report import Robustness
    from inbounds.flow.matching import matching_loss
    from inbounds.flow.rollout import rollout
    from inbounds.model import Model, load
    from inbounds.objectives.critic import CriticObjective
    from inbounds.objectives.distance import DistanceObjective
    from inbounds.objectives.exploration import ExplorationObjective
    from inbounds.settings import Editing, Settings

__version__ = "0.1.0"

# Imported on first use, so that `inbounds --help` and checker workers start without PyTorch.
_HOMES = {
    "checking.checker": ["Checker", "per_row"],
    "evaluation.certificate": ["Certificate"],
    "evaluation.report": ["Report"],
    "fitting.find": ["find"],
    "fitting.found": ["Found"],
    "fitting.fit": ["fit"],
    "flow.matching": ["matching_loss"],
    "flow.rollout": ["rollout"],
    "critics.verdicts": ["Critic"],
    "objectives.critic": ["CriticObjective"],
    "objectives.distance": ["DistanceObjective"],
    "objectives.exploration": ["ExplorationObjective"],
    "model": ["Model", "load"],
    "fitting.robustness": ["measure_robustness"],
    "fitting.robustness_report": ["Robustness"],
    "settings": ["Editing", "Settings"],
}
__all__ = ["CheckerError", "InboundsError", "InboundsWarning", "SamplingError", "sets"]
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
