"""The arguments of a fit, read and checked once."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from inbounds.checking import identity, identity_v1
from inbounds.checking.checker import Checker, as_checker
from inbounds.checking.distance import Distance
from inbounds.checking.rules import Rule
from inbounds.data.schema import Schema, infer_schema
from inbounds.errors import InboundsError
from inbounds.files.storage import digest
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
    invalid: np.ndarray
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
        invalid: Any,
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
        if invalid is not None and schema.labels:
            raise InboundsError("invalid= cannot be used with labels, on which a verdict depends.")
        failing = values[:0] if invalid is None else schema.values(invalid, strict=False)
        checker = None if valid is None else as_checker(valid)
        measure = None if distance is None else Distance(distance, schema, device)
        return cls(
            schema,
            values,
            notes,
            checker,
            measure,
            parsed,
            held,
            failing,
            base,
            edit,
            settings,
            device,
        )

    @property
    def checker(self) -> Checker | None:
        return self.valid or (Checker(self.distance.is_zero) if self.distance else None)

    @property
    def can_certify(self) -> bool:
        return bool(self.checker or self.rules)

    @property
    def scope(self) -> str:
        return ""

    def identity(self, method: str, seed: int | None, version: int) -> dict[str, Any]:
        """What a run folder of that format `version` must agree with before it is resumed."""
        cells = np.where(np.isnan(self.values), np.nan, self.values).astype(self.values.dtype)
        described = repr((self.schema.shape, [[c.name, c.levels] for c in self.schema.columns]))
        functions = self.valid and self.valid.check, self.distance and self.distance.function
        checker = (identity_v1 if version == 1 else identity).fingerprint(*functions)
        choices: dict[str, Any] = {"method": method, "seed": seed, "conditions": self.conditions}
        choices |= {"edit": bool(self.edit), "base": bool(self.base)} | self.settings.changed()
        if version > 1 and self.edit:
            choices["edit"] = {"max_change": self.edit.max_change, "exclusive": self.edit.exclusive}
        if version > 1 and (self.base or self.settings.pretrained):
            trained = self.base.flow.plain if self.base else self.settings.network
            assert trained is not None
            choices["base"] = digest(
                "", {k: v.cpu().contiguous() for k, v in trained.state_dict().items()}
            )[:16]
        return {
            "data": hashlib.sha256(described.encode() + cells.tobytes()).hexdigest(),
            "checker": [checker, *(rule.text for rule in self.rules)],
            "settings": choices,
        }
