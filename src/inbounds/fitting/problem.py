"""The arguments of a fit, read and checked once."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from inbounds.checking.checker import Checker, as_checker
from inbounds.checking.distance import Distance
from inbounds.checking.identity import fingerprint
from inbounds.checking.rules import Rule
from inbounds.data.schema import Schema, infer_schema
from inbounds.errors import InboundsError, one_of, whole_number
from inbounds.generator.sampler import Sampler, take
from inbounds.settings import Editing, Settings

METHODS = ("auto", "fm", "fm-dd", "fm-re", "critic")
USUAL_QUERIES, FM_RE_QUERIES, CHEAP_QUERIES = 20_000, 200_000, 3_000_000


def _several(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | int) else list(given or ())


@dataclass(frozen=True)
class Problem:
    """`valid` is the user's own checker; `checker` is that, or else the distance as a checker."""

    schema: Schema
    values: np.ndarray
    notes: list[str]
    valid: Checker | None
    distance: Distance | None
    rules: list[Rule]
    conditions: list[int]
    base: Sampler | None
    edit: Editing | None
    settings: Settings

    @classmethod
    def read(
        cls,
        data: Any,
        valid: Any,
        distance: Callable[..., Any] | None,
        rules: str | Sequence[str],
        conditions: Sequence[Any],
        base: Sampler | None,
        edit: Editing | None,
        settings: Settings,
        device: torch.device,
    ) -> "Problem":
        if not isinstance(settings, Settings) or not isinstance(edit, Editing | None):
            raise InboundsError(
                "settings takes an inbounds.Settings, and edit an inbounds.Editing."
            )
        if base and (base.config["editing"] != bool(edit) or (edit and data is None)):
            raise InboundsError(
                "An editing base needs data and edit=; a generating one takes no edit=."
            )
        labels = edit.labels if edit else None
        schema, notes = (base.schema, []) if base else infer_schema(data, labels)
        if base and data is None:  # the plain flow's own samples stand in for the data
            values = take(base.stream(0, plain=True), 2_000 if schema.is_image else 3_000)
        else:
            values = schema.values(data, labels)
        texts = [*(rule.text for rule in (base.rules if base else [])), *_several(rules)]
        parsed = list({rule.text: rule for rule in (Rule(text, schema) for text in texts)}.values())
        held = sorted({schema.index(name) for name in _several(conditions)})
        if edit and (held or settings.t0 == 0):
            raise InboundsError(
                "Editing starts from the input at a t0 above 0, and takes no conditions."
            )
        if base and held and held != base.condition_columns:
            raise InboundsError(
                "Conditions are fixed in stage one, so a base cannot take new ones."
            )
        checker = None if valid is None else as_checker(valid)
        measure = None if distance is None else Distance(distance, schema, device)
        return cls(schema, values, notes, checker, measure, parsed, held, base, edit, settings)

    @property
    def checker(self) -> Checker | None:
        return self.valid or (Checker(self.distance.is_zero) if self.distance else None)

    def method(self, asked: str) -> str:
        one_of("method", asked, *METHODS)
        if asked == "fm-dd" and not self.distance:
            raise InboundsError(
                'The method "fm-dd" needs distance=. With a yes/no checker, use "auto".'
            )
        if not self.checker and (asked == "critic" or (asked == "fm-re" and not self.rules)):
            raise InboundsError(
                f'The method "{asked}" needs a checker: pass valid=, or use "auto".'
            )
        return asked if self.checker or self.rules else "fm"

    def budget(self, max_queries: int | None, method: str) -> int:
        if max_queries is not None and self.checker:
            return whole_number("max_queries", max_queries, 0)
        whole_number("max_queries", max_queries or 0, 0)
        usual = (
            CHEAP_QUERIES
            if not self.valid
            else FM_RE_QUERIES
            if method == "fm-re"
            else USUAL_QUERIES
        )
        return usual + (len(self.values) if len(self.values) <= USUAL_QUERIES else 0)

    def identity(self, method: str, seed: int | None) -> dict[str, Any]:
        """What a run folder must agree with before it is resumed."""
        cells = np.where(np.isnan(self.values), np.nan, self.values).astype(self.values.dtype)
        described = [[column.name, column.levels] for column in self.schema.columns]
        functions = self.valid and self.valid.check, self.distance and self.distance.function
        choices = {"method": method, "seed": seed, "conditions": self.conditions}
        return {
            "data": hashlib.sha256(
                repr((self.schema.shape, described)).encode() + cells.tobytes()
            ).hexdigest(),
            "checker": [fingerprint(*functions), *(rule.text for rule in self.rules)],
            "settings": choices
            | {"edit": bool(self.edit), "base": bool(self.base)}
            | self.settings.changed(),
        }
