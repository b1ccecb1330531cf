"""Each question as a function: make a study, and ask it. They take the keywords of both."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor

from inbounds.asking.question import Asking, Check, Names
from inbounds.asking.store import Store
from inbounds.errors import InboundsError
from inbounds.files.storage import PathLike
from inbounds.reports.best import Best
from inbounds.reports.calibrated import Calibrated
from inbounds.reports.found import Found
from inbounds.reports.repaired import Repaired
from inbounds.settings import Editing, Settings
from inbounds.study import Study

if TYPE_CHECKING:
    from inbounds.generator.model import Model


class Keywords(Asking, total=False):
    simulate: Check | None
    rules: Names
    outputs: Names
    invalid: Any
    run_dir: PathLike | None
    ask: PathLike | bool
    device: str | torch.device | None
    progress: bool
    base: "Model | None"
    settings: Settings | None
    cases: Any
    tolerances: Mapping[Any, Any] | None
    correlations: Mapping[Any, Any] | None
    uncertain: Mapping[str, Any] | None
    noisy: bool
    cheap: Any


class _AskedOnce(Study):
    def _scratch(self) -> Store:
        """No later question could use what a scratch folder kept."""
        return Store(None)


def _study(
    data: Any, valid: Check | None, options: Mapping[str, Any], kind: type[Study] = _AskedOnce
) -> tuple[Study, Any]:
    """The study, and the keywords that are left for the question."""
    if options.get("tell") is not None and options.get("run_dir") is None:
        raise InboundsError("ask and tell keep the run in a folder. Give run_dir= (--run-dir).")
    asking = {name: value for name, value in options.items() if name in Asking.__annotations__}
    others = {name: value for name, value in options.items() if name not in asking}
    return kind(data, valid, **others), asking


def study_of(options: Mapping[str, Any], data: Any) -> tuple[Study, Any]:
    """The same for a command whose question has several parts, which share their calls."""
    others = {name: value for name, value in options.items() if name != "valid"}
    return _study(data, options["valid"], others, Study)


def find(
    data: Any,
    n: int,
    valid: Check | None = None,
    *,
    given: Mapping[Any, Any] | None = None,
    reliability: float | None = None,
    **options: Unpack[Keywords],
) -> Found:
    """Find `n` distinct designs that have all passed the real check. See `Study` and `Study.find`."""
    study, asking = _study(data, valid, options)
    return study.find(n, given=given, reliability=reliability, **asking)


def optimize(
    data: Any,
    valid: Check | None = None,
    *,
    minimize: Names = (),
    maximize: Names = (),
    stop_at: float | Sequence[float] | None = None,
    patience: int | None = None,
    over_cases: str | Sequence[float] = "worst",
    given: Mapping[Any, Any] | None = None,
    reliability: float | None = None,
    **options: Unpack[Keywords],
) -> Best:
    """Search for the best verified design, or the front. See `Study` and `Study.optimize`."""
    study, asking = _study(data, valid, options)
    return study.optimize(
        minimize=minimize,
        maximize=maximize,
        stop_at=stop_at,
        patience=patience,
        over_cases=over_cases,
        given=given,
        reliability=reliability,
        **asking,
    )


def repair(
    data: Any,
    designs: Any,
    valid: Check | None = None,
    *,
    keep: str | Sequence[Any] = (),
    weights: Mapping[Any, float] | None = None,
    few_changes: bool = False,
    reliability: float | None = None,
    **options: Unpack[Keywords],
) -> Repaired:
    """For each of `designs`, find the nearest that passes. See `Study` and `Study.repair`."""
    study, asking = _study(data, valid, options)
    return study.repair(
        designs,
        keep=keep,
        weights=weights,
        few_changes=few_changes,
        reliability=reliability,
        **asking,
    )


def calibrate(
    data: Any,
    measured: Any,
    *,
    errors: Mapping[str, Any] | None = None,
    given: Mapping[Any, Any] | None = None,
    **options: Unpack[Keywords],
) -> Calibrated:
    """Fit the parameters in the space `data` to measurements. See `Study` and `Study.calibrate`."""
    study, asking = _study(data, None, options)
    return study.calibrate(measured, errors=errors, given=given, **asking)


def fit(
    data: Any,
    valid: Check | None = None,
    distance: Callable[..., Tensor] | None = None,
    *,
    method: str = "auto",
    target: float = 0.001,
    conditions: Sequence[Any] = (),
    edit: Editing | None = None,
    **options: Unpack[Keywords],
) -> "Model":
    """Learn a generator of rows like `data` that pass a check. See `Study` and `Study.fit`."""
    study, asking = _study(data, valid, options)
    return study.fit(
        distance=distance, method=method, target=target, conditions=conditions, edit=edit, **asking
    )
