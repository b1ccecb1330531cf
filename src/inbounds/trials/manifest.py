"""`run.json`: whose results a run folder holds, and how its flow is made."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from inbounds.errors import InboundsError
from inbounds.files.storage import write_text
from inbounds.training.checkpoints import RUN_VERSION

MANIFEST = "run.json"


class Latest(TypedDict):
    """The problem as the last question had it. `added` are the columns that it gave and the `Space` lacks.

    `aims`, `reliability` and the axes of the columns that were `held` are those of the last search.
    """

    schema: dict[str, Any]
    axes: list[dict[str, Any]]
    is_space: bool
    rules: list[str]
    aims: list[tuple[str, int]]
    measured: NotRequired[list[str]]
    held: list[Any]
    added: dict[str, Any]
    variation: dict[str, Any]
    reliability: float | None


@dataclass(frozen=True)
class Manifest:
    """Results belong to the `checker`, its `modules` and its kind of `answers`, and to nothing else.

    `data`, `rules` and `settings` are those of the folder's first question, whose checkpoints have
    plain names, and `began` is the version of the format at that time. `watched` has a digest of each
    data file that the check may read, and `parts` of each part of the checker. `alias` is the fingerprint
    that a Python function has on the command line, which does not import it. `origin` names the check and
    its files for a reviewer.
    """

    checker: str
    modules: dict[str, str]
    answers: str  # "verdicts" or "outputs"
    settings: dict[str, Any]
    data: str
    rules: list[str]
    began: int = RUN_VERSION
    latest: Latest | None = None
    watched: dict[str, str] = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=dict)
    alias: str = ""
    origin: dict[str, str] = field(default_factory=dict)

    def save(self, folder: Path) -> None:
        write_text(folder / MANIFEST, json.dumps({"version": RUN_VERSION} | asdict(self), indent=1))

    def other_checker(self, today: "Manifest") -> str:
        """How today's checker differs, or "". A module that only one run could see is not compared."""
        shared = self.modules.keys() & today.modules.keys()
        if changed := sorted(name for name in shared if self.modules[name] != today.modules[name]):
            return f"another checker: {changed[0]} has changed"
        if self.checker in (today.checker, today.alias) or self.alias == today.checker:
            return ""
        old, new = self.parts, today.parts
        if changed := [name for name in old if new.get(name, old[name]) != old[name]]:
            return f"another checker: {changed[0]} has changed"
        if old.keys() & new.keys() and (odd := sorted(old.keys() ^ new.keys())):
            return f"another checker: {odd[0]} is {'new' if odd[0] in new else 'gone'}"
        return (
            f"another checker, which had {next(iter(old))}"
            if old.keys() - new
            else "another checker"
        )

    def resumed_by(self, today: "Manifest") -> "Manifest":
        first = {name: getattr(self, name) for name in ("data", "rules", "settings", "began")}
        return replace(today, **first)

    def after_search_of(self, before: "Manifest | None") -> "Manifest":
        """For a question that is no search, and so leaves the last one's aims in force."""
        assert self.latest
        search: dict[str, Any] = {"aims": [], "held": [], "reliability": None}
        if before and (old := before.latest):
            search |= {"aims": old["aims"], "reliability": old["reliability"]}
            today, weights = self.latest["variation"], old["variation"].get("case_weights")
            if weights and old["variation"]["cases"] == today["cases"]:
                search["variation"] = today | {"case_weights": weights}
            search |= {"held": old["held"]} if old["axes"] == self.latest["axes"] else {}
        return replace(self, latest=cast(Latest, self.latest | search))

    def scope_of(self, today: "Manifest") -> str:
        """Tells apart the checkpoints of other examples, rules or settings than the first."""
        parts: tuple[Any, ...] = today.data, today.rules
        if today.settings != self.settings:
            parts += (sorted(today.settings.items()),)
        if parts == (self.data, self.rules):
            return ""
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """As it is in the file, in whichever version; None if there is none."""
    if not (file := folder / MANIFEST).exists():
        return None
    try:
        saved: dict[str, Any] = json.loads(file.read_bytes())
        newer = int(saved["version"]) > RUN_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(folder) from error
    if newer:
        raise InboundsError(f"{folder} is from a newer inbounds. Upgrade to resume it.")
    return saved


def damaged(folder: Path) -> InboundsError:
    return InboundsError(
        f"{folder / MANIFEST} is damaged or not from inbounds. Use another folder."
    )


def make_run_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InboundsError(f"Cannot make the run folder {path}: {error.strerror}.") from error
    return path
