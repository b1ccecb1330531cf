"""`run.json`: whose results a run folder holds, and how its flow is made."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from inbounds.errors import InboundsError
from inbounds.files.storage import atomic
from inbounds.training.folder import RUN_VERSION

MANIFEST = "run.json"


@dataclass(frozen=True)
class Recipe:
    """How examples become a flow. A folder keeps the one that it began with, to fit its checkpoints."""

    types_by_values: bool = True  # whether dates in text and row numbers are recognised
    encoding: str = "auto"
    categorical_network: bool = True  # whether a table of mostly categories gets its own network


@dataclass(frozen=True)
class Manifest:
    """Results belong to the `checker`, its `modules` and its kind of `answers`, not to the examples.

    `data` and `rules` are those of the folder's first run, whose checkpoints have plain names.
    """

    checker: str
    modules: dict[str, str]
    answers: str  # "verdicts" or "outputs"
    settings: dict[str, Any]
    data: str
    rules: list[str]
    recipe: Recipe

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Manifest":
        fields = {name: value for name, value in saved.items() if name != "version"}
        fields["recipe"] = Recipe(**saved["recipe"])
        return cls(**fields)

    def save(self, folder: Path) -> None:
        with atomic(folder / MANIFEST) as temporary:
            temporary.write_text(json.dumps({"version": RUN_VERSION} | asdict(self), indent=1))

    def other_checker(self, today: "Manifest") -> str:
        """How today's checker differs, or "". A module that only one run could see is not compared."""
        shared = self.modules.keys() & today.modules.keys()
        if changed := sorted(name for name in shared if self.modules[name] != today.modules[name]):
            return f"another checker: {changed[0]} has changed"
        return "another checker" if self.checker != today.checker else ""

    def resumed_by(self, today: "Manifest") -> "Manifest":
        return replace(today, data=self.data, rules=self.rules)

    def scope_of(self, today: "Manifest") -> str:
        """Tells apart the checkpoints of other examples or rules than the first."""
        if (today.data, today.rules) == (self.data, self.rules):
            return ""
        return hashlib.sha256(repr((today.data, today.rules)).encode()).hexdigest()[:12]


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
