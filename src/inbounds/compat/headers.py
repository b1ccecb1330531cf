"""The headers of earlier releases' models and checkpoints, turned into today's as they are read."""

from typing import Any

Header = dict[str, Any]

_SURROGATE_NAMES = {
    "specials": "placeholders",
    "networked": "with_networks",
    "wooded": "with_trees",
}
_PROGRESS_NAMES = {
    "finding": "best",
    "pressure": "search",
    "taught": "critic_ready",
    "harmed": "degraded",
    "harmful": "too_high",
}


def _renamed(saved: Any, names: dict[str, str]) -> Any:
    if not isinstance(saved, dict):
        return saved
    return {names.get(name, name): _renamed(value, names) for name, value in saved.items()}


def _constraint(saved: Header) -> Header:
    """What stage two changes. A t₀ of None is the plain flow's own."""
    if "critic" not in saved:
        return saved
    config = _renamed(saved["critic"], _SURROGATE_NAMES)
    kind = "outputs" if config and "outputs" in config else "verdicts"
    return {"t0": None, "passes": 1, "surrogate": config, "surrogate_kind": kind} | saved


def as_model_header(saved: Header) -> Header:
    header = {"limits": [], "student": 0} | _constraint(saved)
    if "axes" in (layout := saved["layout"]):
        header["layout"] = {"reach": layout["axes"], "rules": []} | layout
    return header | {"schema": {"polars": ""} | saved["schema"]}


def as_checkpoint_header(saved: Any) -> Any:
    if not isinstance(saved, dict) or "progress" not in saved:
        return saved
    progress = _renamed(saved["progress"], _PROGRESS_NAMES)
    progress.pop("spare", None)
    return saved | {"progress": progress, "model": _constraint(saved["model"])}
