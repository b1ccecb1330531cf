"""A `study.toml`: what the flags would say, with the space and the solver. Reading it runs nothing."""

import inspect
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from inbounds.errors import InboundsError, suggestion

TEXT, TEXTS, NUMBER, WHOLE, YES_OR_NO, TABLE = (
    "a text", "a text or a list of texts", "a number", "a whole number", "true or false", "a table",
)  # fmt: skip
CASES = "a table of lists, a list of tables, or the name of a file"
MEASURED = "the name of a file, or a table by output"
CHEAP = "a table like [solver], or a text that names a function, a run folder or a file"
OVER_CASES = '"worst", "mean" or a list of weights'
_TYPES: dict[str, Any] = {
    OVER_CASES: (str, list),
    CHEAP: (dict, str),
    MEASURED: (dict, str),
    CASES: (dict, list, str),
    TEXT: str,
    TEXTS: str,
    NUMBER: (int, float),
    WHOLE: int,
    YES_OR_NO: bool,
    TABLE: dict,
}
KEYS = {
    **dict.fromkeys(["space", "solver", "given", "weights", "settings"], TABLE),
    **dict.fromkeys(["tolerances", "uncertain", "errors", "queue", "correlations"], TABLE),
    "measured": MEASURED,
    "cases": CASES,
    "over_cases": OVER_CASES,
    "cheap": CHEAP,
    **dict.fromkeys(
        ["data", "examples", "rules_file", "run_dir", "simulate", "valid", "on_error"], TEXT
    ),
    **dict.fromkeys(["rules", "minimize", "maximize", "outputs", "keep"], TEXTS),
    **dict.fromkeys(
        ["workers", "calls", "cheap_calls", "max_queries", "patience", "batch", "seed", "n"], WHOLE
    ),
    **dict.fromkeys(["timeout", "time_limit", "stop_at", "reliability"], NUMBER),
    **dict.fromkeys(["per_row", "few_changes", "noisy"], YES_OR_NO),
}
NEVER_NAMES = "rules", "minimize", "maximize", "run_dir"  # of a column or an output
PATHS = "examples", "run_dir"
NO_FLAGS = (
    "space", "solver", "data", "rules", "rules_file", "cases", "tolerances", "uncertain",
    "measured", "errors", "cheap", "queue", "correlations",
)  # fmt: skip
_FOR_SEARCHES = "calls", "cheap_calls", "time_limit"
_FOR_VERB = {
    "find": ["given", "reliability"],
    "optimize": [
        "minimize",
        "maximize",
        "stop_at",
        "patience",
        "over_cases",
        "given",
        "reliability",
    ],
    "repair": ["keep", "weights", "few_changes", "reliability"],
    "calibrate": ["given", "errors"],
}
FLAG_NAMES = {"settings": "setting"}
CHECKS = "valid", "valid_cmd", "simulate", "simulate_cmd"


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _refuse_unknown(keys: Iterable[str], known: Iterable[str], where: str) -> None:
    if odd := [key for key in keys if key not in known]:
        is_misplaced = where.startswith("[") and odd[0] in KEYS
        advice = (
            "It belongs above the first [table]." if is_misplaced else suggestion(odd[0], known)
        )
        raise InboundsError(f"{where} has no key {odd[0]!r}. {advice}")


def _pair(name: str, value: Any) -> str:
    return f"{name}={'..'.join(map(str, _listed(value)))}"


def names_function(text: str, folder: Path = Path()) -> bool:
    """As `rough.py:simulate` does, unless there is such a file."""
    return text.rpartition(":")[2].isidentifier() and ":" in text and not (folder / text).exists()


def queue_of(keys: dict[str, Any], where: str) -> Any:
    from inbounds.running.queue.request import SCHEDULERS, Queue

    _refuse_unknown(keys, inspect.signature(Queue).parameters, where)
    if "scheduler" not in keys:
        raise InboundsError(f"{where} needs a scheduler, one of: {', '.join(SCHEDULERS)}.")
    return Queue(**keys)


class StudyFile(NamedTuple):
    path: Path
    keys: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "StudyFile | None":
        """None for any other file, and for one that is only a space."""
        from inbounds.files.spaces import is_column, read_toml

        if path.suffix.lower() != ".toml":
            return None
        keys = read_toml(path)
        has_table = any(
            isinstance(keys.get(name), dict) and not is_column(keys[name])
            for name in ("space", "solver")
        )
        if not has_table and not (
            isinstance(keys.get("data"), str) and (path.parent / keys["data"]).is_file()
        ):
            return None
        _refuse_unknown(keys, KEYS, str(path))
        for key, value in keys.items():
            items = _listed(value) if KEYS[key] == TEXTS or key == "stop_at" else [value]
            if not all(
                isinstance(each, _TYPES[KEYS[key]])
                and isinstance(each, bool) == (KEYS[key] == YES_OR_NO)
                for each in items
            ):
                raise InboundsError(f"{key} in {path} must be {KEYS[key]}, not {value!r}.")
        if ("space" in keys) == ("data" in keys):
            raise InboundsError(
                f'{path} needs either a [space] or a table of examples, as data = "designs.csv".'
            )
        if "queue" in keys:
            queue_of(keys["queue"], f"[queue] in {path}")
        if sum(key in keys for key in ("solver", "simulate", "valid")) > 1:
            raise InboundsError(f"{path} may have only one of [solver], simulate and valid.")
        return cls(path, keys)

    @property
    def rules(self) -> list[str]:
        from inbounds.files.spaces import read_rules

        file = self.keys.get("rules_file")
        return [
            *_listed(self.keys.get("rules", [])),
            *(read_rules(self.path.parent / file) if file else []),
        ]

    @property
    def data(self) -> Path:
        return self.path.parent / self.keys["data"] if "data" in self.keys else self.path

    def columns(self) -> dict[str, Any]:
        from inbounds.files.spaces import columns_of

        if misplaced := [key for key in self.keys["space"] if key in NEVER_NAMES]:
            _refuse_unknown(misplaced, [], f"[space] in {self.path}")
        return columns_of(self.keys["space"], self.path)

    def solver(self, table: str = "solver") -> Any:
        """That of [solver]; or of [cheap], which takes from [solver] the keys and values that it lacks."""
        from inbounds.running.solver.solver import Solver

        if table not in self.keys:
            return None
        base, own = self.keys.get("solver", {}), self.keys[table]
        keys, known = base | own, set(inspect.signature(Solver).parameters) - {"home"}
        if all(isinstance(each.get("values"), dict) for each in (base, own)):
            keys["values"] = base["values"] | own["values"]
        _refuse_unknown(own, known, f"[{table}] in {self.path}")
        if isinstance(outputs := keys.get("outputs"), dict):
            misplaced = [
                key
                for key, value in outputs.items()
                if key in NEVER_NAMES or (key in KEYS and not isinstance(value, str | dict))
            ]
            _refuse_unknown(misplaced, [], f"[{table}.outputs] in {self.path}")
        if not isinstance(keys.get("keep", False), bool) or not isinstance(
            keys.get("folder"), str | None
        ):
            raise InboundsError(
                f"In {self.path}, the solver's keep is true or false, and its folder a text."
            )
        folder = "calls" if table == "solver" else "calls/cheap"
        return Solver(**{"command": [], "folder": folder} | keys, home=self.path.parent)

    def cheap(self) -> Any:
        """A `Solver`; or a function or a path, as --cheap takes it; or None."""
        if not isinstance(text := self.keys.get("cheap"), str):
            return self.solver("cheap")
        return (
            self._flag("simulate", text)
            if names_function(text, self.path.parent)
            else str(self.path.parent / text)
        )

    def _flag(self, key: str, value: Any) -> Any:
        if key in PATHS:
            return self.path.parent / value
        if key in CHECKS and (source := value.rpartition(":")[0]).endswith(".py"):
            return f"{self.path.parent / source}{value[len(source) :]}"
        if key == "over_cases":
            return ",".join(map(str, _listed(value)))
        if KEYS[key] == TABLE:
            return [_pair(*item) for item in value.items()]
        return _listed(value) if KEYS[key] == TEXTS or key == "stop_at" else value

    def question(self, verb: str, stated: dict[str, Any]) -> dict[str, Any]:
        """The keywords that are `stated`, and the file's for the others. Its `stop_at` is for its aims."""
        names = [*_FOR_SEARCHES, *_FOR_VERB[verb]]
        if stated.get("minimize") or stated.get("maximize"):
            names = [name for name in names if name not in ("minimize", "maximize", "stop_at")]
        return {name: self.keys[name] for name in names if name in self.keys} | stated

    def flags(self) -> dict[str, Any]:
        """By the names that the commands give their flags."""
        own = {key: value for key, value in self.keys.items() if key not in NO_FLAGS}
        return {FLAG_NAMES.get(key, key): self._flag(key, value) for key, value in own.items()}
