"""The problem that a run folder last had, read back from it."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import pandas as pd

from inbounds.asking.problem import Problem
from inbounds.asking.question import Description, Question
from inbounds.asking.reading import Data
from inbounds.asking.store import Store
from inbounds.compat.folders import schema_in
from inbounds.domain.axis import Axis
from inbounds.domain.cases import read_cases
from inbounds.domain.domain import Domain, SpaceDomain, StoredRanges
from inbounds.domain.rules.rules import Aim
from inbounds.domain.schema import Schema
from inbounds.domain.space import Space
from inbounds.domain.variation import Variation
from inbounds.errors import InboundsError
from inbounds.training.checkpoints import Checkpoints
from inbounds.trials.activity import LEDGER
from inbounds.trials.curves import from_tensors
from inbounds.trials.file import LedgerCopy
from inbounds.trials.manifest import MANIFEST, Manifest, damaged


def added_columns(store: Store, today: Description) -> dict[str, Any]:
    """The columns that the last question gave, and that `today` lacks."""
    latest = (manifest := store.manifest()) and manifest.latest
    if not latest or not isinstance(today.data, Space):
        return {}
    cases = (column.name for column in read_cases(today.cases)[0])
    known = {*today.data.columns, *cases, *(today.uncertain or ())}
    return {name: value for name, value in latest["added"].items() if name not in known}


def last_aims(store: Store) -> list[Aim]:
    latest = (manifest := store.manifest()) and manifest.latest
    return [Aim(*aim) for aim in latest["aims"]] if latest else []


def last_measured(store: Store) -> list[str]:
    """The outputs that the last question calibrated against."""
    latest = (manifest := store.manifest()) and manifest.latest
    return list(latest.get("measured", [])) if latest else []


def last_description(store: Store) -> Description:
    """The problem as the last question had it, with no check."""
    assert store.path
    if not (manifest := store.manifest()) or not (store.path / LEDGER).exists():
        raise InboundsError(f"{store.path} is not a run folder: it has no {MANIFEST} or no ledger.")
    try:
        data = _data(store, manifest)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(store.path) from error
    rules = manifest.latest["rules"] if manifest.latest else manifest.rules
    saved = Checkpoints(store.path).load("invalid")
    invalid = saved and data.domain.schema.frame(saved[1]["designs"].numpy())
    return Description(
        data,
        rules=rules,
        invalid=invalid,
        run_dir=store.path,
        progress=False,
        cheap=store.path,
        seed=manifest.settings.get("seed") or 0,
    )


def last_search(store: Store) -> Problem:
    """The problem of the last question, with no check, and with the aims of the last search."""
    description, manifest = last_description(store), store.manifest()
    if not manifest or not (latest := manifest.latest):
        return Problem.read(description, Question("status"), manifest)
    share = latest["reliability"] if description.data.domain.variation.scatter else None
    problem = Problem.read(
        description, Question("status", aims=last_aims(store), reliability=share), manifest
    )
    axes = problem.domain.axes | {i: Axis(**axis) for i, axis in latest["held"]}
    return replace(problem, domain=replace(problem.domain, axes=axes).under(problem.variation))


def _data(store: Store, manifest: Manifest) -> Data:
    assert store.path
    with closing(LedgerCopy(store.path / LEDGER)) as file:
        schema = Schema.from_json(manifest.latest["schema"]) if manifest.latest else schema_in(file)
        if not schema.columns:  # all that an older ledger tells of its images
            raise InboundsError(f"{store.title} holds images, and only tables can be listed.")
        if manifest.latest:
            axes = [Axis(**each) for each in manifest.latest["axes"]]
        else:
            file.use_columns(schema)
            axes = Domain(schema, [], file.every_design()).ranges
    examples, earlier = schema.no_values(), pd.DataFrame()
    if saved := Checkpoints(store.path).load("earlier"):
        examples = saved[1]["designs"].numpy()
        earlier = pd.DataFrame(saved[1]["results"].numpy(), columns=saved[0])
        for key, cells in saved[1].items():
            if key.startswith("curves."):
                _, row, described = key.split(".", 2)
                for name, curve in from_tensors({described: cells.numpy()}).items():
                    earlier[name] = earlier[name].astype(object)
                    earlier.at[int(row), name] = curve
    domain: Domain = StoredRanges(schema, [], examples, declared=axes)
    if manifest.latest and manifest.latest["is_space"]:
        domain = SpaceDomain.of(schema, [], examples, axes)
    variation = Variation.from_json(manifest.latest and manifest.latest["variation"])
    return Data(domain.under(variation), earlier, [])
