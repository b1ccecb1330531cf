"""Give it examples and a check; get a generator whose samples pass the check."""

import importlib
from typing import TYPE_CHECKING, Any

from inbounds.errors import CheckerError, InboundsError, InboundsWarning, SamplingError

if TYPE_CHECKING:
    from inbounds import sets
    from inbounds.checking.checker import Checker, per_row
    from inbounds.data.space import Range, Space
    from inbounds.editing.robustness_report import Robustness
    from inbounds.evaluation.certificate import Certificate
    from inbounds.flow.matching import matching_loss
    from inbounds.flow.rollout import rollout
    from inbounds.model import Model, load
    from inbounds.pages.report import Report
    from inbounds.penalties.critic import CriticObjective
    from inbounds.penalties.distance import DistanceObjective
    from inbounds.penalties.exploration import ExplorationObjective
    from inbounds.results.best import Best
    from inbounds.results.found import Found
    from inbounds.results.repaired import Repaired
    from inbounds.settings import Editing, Settings
    from inbounds.surrogates.verdicts.critic import Critic
    from inbounds.verbs.find import find
    from inbounds.verbs.fit import fit
    from inbounds.verbs.optimize import optimize
    from inbounds.verbs.repair import repair
    from inbounds.verbs.robustness import measure_robustness

__version__ = "0.1.0"

# Imported on first use, so that `inbounds --help` and checker workers start without PyTorch.
_HOMES = {
    "checking.checker": ["Checker", "per_row"],
    "evaluation.certificate": ["Certificate"],
    "pages.report": ["Report"],
    "verbs.find": ["find"],
    "results.found": ["Found"],
    "verbs.optimize": ["optimize"],
    "results.best": ["Best"],
    "data.space": ["Range", "Space"],
    "verbs.repair": ["repair"],
    "results.repaired": ["Repaired"],
    "verbs.fit": ["fit"],
    "flow.matching": ["matching_loss"],
    "flow.rollout": ["rollout"],
    "surrogates.verdicts.critic": ["Critic"],
    "penalties.critic": ["CriticObjective"],
    "penalties.distance": ["DistanceObjective"],
    "penalties.exploration": ["ExplorationObjective"],
    "model": ["Model", "load"],
    "verbs.robustness": ["measure_robustness"],
    "editing.robustness_report": ["Robustness"],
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
