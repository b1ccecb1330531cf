"""A verb's arguments, read and checked once."""

import hashlib
import json
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from inbounds.checking.answers import as_outputs
from inbounds.checking.checker import Checker, as_checker
from inbounds.checking.distance import Distance
from inbounds.checking.identity.fingerprint import fingerprint
from inbounds.checking.identity.modules import Dependencies
from inbounds.checking.ledger.entries import VALID, Results
from inbounds.checking.specification import Specification, outputs_named
from inbounds.data.foreign import is_polars
from inbounds.data.rules.rules import Aim, Formula, Rule, all_hold
from inbounds.data.schema import Schema, infer_schema
from inbounds.data.space import Space
from inbounds.errors import CheckerError, InboundsError, suggestion, whole_number
from inbounds.files.storage import digest
from inbounds.generator.sampler import Sampler, take
from inbounds.model import Model
from inbounds.settings import Editing, Settings
from inbounds.study.arguments import Arguments
from inbounds.study.manifest import Manifest, Recipe
from inbounds.study.old_folders import recipe_of
from inbounds.study.region import Region, as_mapping, including
from inbounds.training.clock import Clock
from inbounds.training.run import as_device

USUAL_QUERIES = 20_000


def _several(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | int) else list(given or ())


def without_results(data: Any, names: list[Any]) -> tuple[Any, pd.DataFrame]:
    """The design columns of `data`, and those that hold earlier results."""
    if not names:
        return data, pd.DataFrame()
    if not isinstance(data, pd.DataFrame) and not is_polars(data):
        raise InboundsError("outputs= names columns, so the data must be a DataFrame.")
    for name in names:
        if name not in data.columns:
            raise InboundsError(
                f"There is no column {name!r} of results. {suggestion(name, data.columns)}"
            )
    try:
        return data[[c for c in data.columns if c not in names]], as_outputs(data[names], len(data))
    except CheckerError as error:
        raise InboundsError(f"In the earlier results: {error}") from error


def schema_of(
    data: Any, labels: Any, rules: Any, conditions: Any, search: bool
) -> tuple[Schema, list[str]]:
    """A column that a rule or a condition names is never taken for row numbers."""
    texts, names = " ".join(map(str, _several(rules))), map(str, getattr(data, "columns", ()))
    named = [name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", texts)]
    return infer_schema(data, labels, search, [*named, *map(str, _several(conditions))])


def _base(given: Arguments) -> Sampler | None:
    if not isinstance(given.settings, Settings | None) or not isinstance(
        given.edit, Editing | None
    ):
        raise InboundsError("settings takes an inbounds.Settings, and edit an inbounds.Editing.")
    if given.base is None:
        return None
    if not isinstance(given.base, Model):
        raise InboundsError("base must be a fitted model; inbounds.load reads one from a file.")
    if given.base._sampler.config.editing != bool(given.edit) or (
        given.edit and given.data is None
    ):
        raise InboundsError(
            "An editing base needs data and edit=; a generating one takes no edit=."
        )
    return given.base._sampler


class _Examples(NamedTuple):
    schema: Schema
    values: np.ndarray
    stored: pd.DataFrame
    notes: list[str]


def _from_table(
    given: Arguments, base: Sampler | None, settings: Settings, recipe: Recipe
) -> _Examples:
    data, stored = without_results(given.data, _several(given.outputs))
    labels = given.edit.labels if given.edit else None
    if base and data is None:  # the plain flow's own samples stand in for the data
        values = take(base.stream(0, plain=True), 2_000 if base.schema.is_image else 3_000)
        return _Examples(base.schema, values, stored, [])
    if base:
        return _Examples(base.schema, base.schema.values(data, labels), stored, [])
    by_values = settings.structure and recipe.types_by_values
    texts = [*_several(given.rules), *_several(given.minimize), *_several(given.maximize)]
    schema, notes = schema_of(
        data,
        labels,
        texts,
        [*_several(given.conditions), *as_mapping(given.given), *_several(given.keep)],
        by_values,
    )
    return _Examples(schema, schema.values(data, labels), stored, notes)


def _from_space(space: Space, given: Arguments) -> _Examples:
    outputs = _several(given.outputs)
    if given.base or given.edit:
        raise InboundsError("base= and edit= need a table or images, not a Space.")
    if outputs and space.examples is None:
        raise InboundsError("outputs= names columns of examples. Give Space(..., examples=).")
    designs, stored = without_results(space.examples, outputs)
    unused = [name for name in getattr(designs, "columns", ()) if name not in space.columns]
    notes = [
        f"Left out column {name!r} of the examples: it is not in the Space or in outputs."
        for name in unused
    ]
    if added := [name for name in space.columns if name not in given.data.columns]:
        notes.append(
            f"The Space lacks {', '.join(added)}, so each design gets that as it is given."
        )
    return _Examples(space._schema, space._values, stored, notes)


def _refuse_mismatches(
    given: Arguments,
    settings: Settings,
    schema: Schema,
    conditions: list[int],
    base: Sampler | None,
) -> None:
    if given.edit and (conditions or settings.t0 == 0):
        raise InboundsError(
            "Editing starts from the input at a t0 above 0, and takes no conditions."
        )
    if settings.distil and (given.edit or schema.is_image):
        raise InboundsError("The setting distil is for generating tables, not images or edits.")
    if base and conditions and conditions != base.condition_columns:
        raise InboundsError("Conditions are fixed in stage one, so a base cannot take new ones.")
    if given.invalid is not None and schema.labels:
        raise InboundsError("invalid= cannot be used with labels, on which a verdict depends.")
    if given.correct and given.tell is None:
        raise InboundsError("correct (--correct) needs the new results, as tell= (--tell).")
    if given.elsewhere and given.run_dir is None:
        raise InboundsError(
            "ask and tell keep the run in a folder between batches. Give run_dir= (--run-dir)."
        )


def _checker(given: Arguments, has_outputs: bool) -> Checker | None:
    has_verdicts = given.valid is not None or given.distance is not None
    kinds = [has_verdicts, given.simulate is not None, given.elsewhere]
    if kinds.count(True) > 1 or (has_outputs and has_verdicts):
        raise InboundsError(
            "Give one kind of check: valid= or distance=; simulate=, which outputs= goes with; "
            "or ask= and tell=."
        )
    if given.simulate is not None:
        return as_checker(given.simulate, "simulate")
    return None if given.valid is None else as_checker(given.valid)


def _aims(given: Arguments) -> list[Aim]:
    aims = [Aim(text, 1) for text in _several(given.minimize)]
    aims += [Aim(text, -1) for text in _several(given.maximize)]
    if odd := [aim.text for aim in aims if not isinstance(aim.text, str)]:
        raise InboundsError(f"An aim is a text such as 'lift / drag', not {odd[0]!r}.")
    if len({aim.text for aim in aims}) < len(aims):
        raise InboundsError(
            "An aim is given twice. Name each one once, to minimize or to maximize."
        )
    return aims


def _rules(
    given: Arguments, schema: Schema, base: Sampler | None, has_outputs: bool
) -> tuple[list[Rule], Specification | None]:
    """Those on columns alone, and those that name outputs, with the aims."""
    if odd := [text for text in _several(given.rules) if not isinstance(text, str)]:
        raise InboundsError(f"A rule is a text such as 'low <= high', not {odd[0]!r}.")
    inherited = [rule.text for rule in base.rules] if base else []
    texts, limits = list(dict.fromkeys([*inherited, *_several(given.rules)])), []
    aims = _aims(given)
    if has_outputs or given.elsewhere:
        limits = [text for text in texts if outputs_named(text, schema)]
    else:
        for aim in aims:
            Formula(aim.text, schema)  # which refuses any name that is not a column
    names_outputs = limits or any(outputs_named(aim.text, schema, Formula) for aim in aims)
    if has_outputs and not names_outputs:
        raise InboundsError(
            'No rule names an output, so nothing says which results pass. Add one such as "stress '
            '<= 200". If an output has the name of a column, rename it, or list it in outputs=.'
        )
    rules = [Rule(text, schema) for text in texts if text not in limits]
    return rules, Specification(limits, schema, aims=aims) if names_outputs else None


@dataclass(frozen=True)
class Problem:
    """`valid` is the user's own checker or simulator; `checker` is that, or else the distance.

    `rules` are on columns alone, and those of the `specification` name outputs. `values` show what
    designs look like: the user's `examples` come first, and for a `Space`, draws from it follow.
    `stored` are the examples' earlier results.
    """

    schema: Schema
    values: np.ndarray
    examples: np.ndarray
    region: Region
    aims: list[Aim]
    notes: list[str]
    valid: Checker | None
    distance: Distance | None
    rules: list[Rule]
    specification: Specification | None
    stored: pd.DataFrame
    conditions: list[int]
    invalid: np.ndarray
    base: Sampler | None
    edit: Editing | None
    settings: Settings
    device: torch.device
    batch: int | None
    recipe: Recipe
    arguments: Arguments
    clock: Clock

    @classmethod
    def read(cls, given: Arguments) -> "Problem":
        if given.draw is not None and not callable(given.draw):
            raise InboundsError("draw takes a function of a design and Matplotlib axes.")
        clock, base = Clock(given.time_limit), _base(given)
        settings, device = given.settings or Settings(), as_device(given.device)
        recipe = recipe_of(given.run_dir)
        space = including(given.data, given.given) if isinstance(given.data, Space) else None
        schema, examples, stored, notes = (
            _from_space(space, given) if space else _from_table(given, base, settings, recipe)
        )
        region = Region.read(schema, space, given.given)
        conditions = sorted(
            {schema.index(name) for name in _several(given.conditions) + _several(given.keep)}
            | {*region.fixed}
        )
        _refuse_mismatches(given, settings, schema, conditions, base)
        has_outputs = given.simulate is not None or len(stored.columns) > 0
        valid = _checker(given, has_outputs)
        rules, specification = _rules(given, schema, base, has_outputs)
        values = np.concatenate([examples, region.draws(schema, rules)]) if space else examples
        return cls(
            schema=schema,
            values=values,
            examples=examples,
            region=region,
            aims=_aims(given),
            notes=notes,
            valid=valid,
            distance=None if given.distance is None else Distance(given.distance, schema, device),
            rules=rules,
            specification=specification,
            stored=stored,
            conditions=conditions,
            invalid=values[:0]
            if given.invalid is None
            else schema.values(given.invalid, strict=False),
            base=base,
            edit=given.edit,
            settings=settings,
            device=device,
            batch=None if given.batch is None else whole_number("batch", given.batch, 1),
            recipe=recipe,
            arguments=given,
            clock=clock,
        )

    @property
    def checker(self) -> Checker | None:
        return self.valid or (Checker(self.distance.is_zero) if self.distance else None)

    @property
    def elsewhere(self) -> bool:
        return self.arguments.elsewhere

    @property
    def asks(self) -> bool:
        return bool(self.checker) or self.elsewhere

    @property
    def can_certify(self) -> bool:
        return self.asks or bool(self.rules and not self.specification)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's least and greatest value, in the `Space` or the table. A given one has none."""
        low, high = (f.reduce(self.values, axis=0) for f in (np.fmin, np.fmax))
        if self.region.axes:
            low, high = np.array([[axis.low, axis.high] for axis in self.region.axes]).T
        low[list(self.region.fixed)], high[list(self.region.fixed)] = -np.inf, np.inf
        return low, high

    @property
    def judged(self) -> np.ndarray | None:
        """Which of the `values` pass, if the earlier results tell."""
        return None if self.region.axes else self.examples_judged

    @cached_property
    def examples_judged(self) -> np.ndarray | None:
        if not self.specification or not len(self.stored.columns):
            return None
        if self.asks and not set(self.specification.wanted) <= set(self.stored):
            return None
        self.specification.require(list(self.stored))
        states = self.specification.states(self.examples, Results.of(self.stored))
        return (states == VALID) & all_hold(self.rules, self.examples)

    @property
    def _held(self) -> list[int]:
        """The conditions of a search, which may differ each time that a run folder is used."""
        return self.conditions if self.region.fixed or self.arguments.keep else []

    @cached_property
    def scope(self) -> str:
        """Tells apart what one folder learned under different limits, or with columns given."""
        held = "".join(f"c{i}" for i in self._held)
        if not self.specification:
            return held
        texts = sorted([*self.specification.texts, *(rule.text for rule in self.rules)])
        return hashlib.sha256((repr(texts) + self.stored.to_csv()).encode()).hexdigest()[:12] + held

    @property
    def checks(self) -> tuple[Any, ...]:
        """The user's own code."""
        return self.valid and self.valid.check, self.distance and self.distance.function

    def manifest(self, method: str, seed: int | None) -> Manifest:
        """What a run folder is compared with before it is resumed."""
        cells = np.where(np.isnan(self.values), np.nan, self.values).astype(self.values.dtype)
        described = repr((self.schema.shape, [[c.name, c.levels] for c in self.schema.columns]))
        choices: dict[str, Any] = {"method": method, "seed": seed}
        choices["conditions"] = [i for i in self.conditions if i not in self._held]
        choices |= {"edit": False, "base": False} | self.settings.changed()
        choices.pop("effort", None)  # which no checkpoint depends on
        if self.edit:
            choices["edit"] = {"max_change": self.edit.max_change, "exclusive": self.edit.exclusive}
        if self.base or self.settings.pretrained:
            trained = self.base.flow.plain if self.base else self.settings.network
            assert trained is not None
            weights = {k: v.cpu().contiguous() for k, v in trained.state_dict().items()}
            choices["base"] = digest("", weights)[:16]
        return Manifest(
            checker=fingerprint(*self.checks),
            modules=Dependencies(self.checks).digests(),
            answers="outputs" if self.specification else "verdicts",
            settings=json.loads(json.dumps(choices)),
            data=hashlib.sha256(described.encode() + cells.tobytes()).hexdigest(),
            rules=[] if self.specification else [rule.text for rule in self.rules],
            recipe=self.recipe,
        )
