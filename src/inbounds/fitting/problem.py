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
from inbounds.errors import InboundsError
from inbounds.generator.sampler import Sampler, take
from inbounds.model import Model
from inbounds.settings import Editing, Settings
from inbounds.training.run import as_device

USUAL_QUERIES = 20_000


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
    device: torch.device

    @classmethod
    def read(
        cls,
        data: Any,
        valid: Any,
        distance: Callable[..., Any] | None,
        rules: str | Sequence[str],
        conditions: Sequence[Any],
        model: Model | None,
        edit: Editing | None,
        settings: Settings | None,
        device: str | torch.device | None,
    ) -> "Problem":
        if not isinstance(model, Model | None):
            raise InboundsError("base must be a fitted model; inbounds.load reads one from a file.")
        base, settings, device = (
            model._sampler if model else None,
            settings or Settings(),
            as_device(device),
        )
        if not isinstance(settings, Settings) or not isinstance(edit, Editing | None):
            raise InboundsError(
                "settings takes an inbounds.Settings, and edit an inbounds.Editing."
            )
        if base and (base.config.editing != bool(edit) or (edit and data is None)):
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
        return cls(
            schema, values, notes, checker, measure, parsed, held, base, edit, settings, device
        )

    @property
    def checker(self) -> Checker | None:
        return self.valid or (Checker(self.distance.is_zero) if self.distance else None)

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
