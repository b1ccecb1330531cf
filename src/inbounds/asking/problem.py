"""The problem as one question has it: the user's arguments, read and checked."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from inbounds.asking.base import Base
from inbounds.asking.impossible import refuse_impossible
from inbounds.asking.question import Description, Question, several
from inbounds.asking.reading import Data, read_data, read_designs
from inbounds.compat.folders import style_of
from inbounds.domain.domain import Domain
from inbounds.domain.encodings.style import Style
from inbounds.domain.rules.rules import Formula, Rule, all_hold
from inbounds.domain.schema import Schema
from inbounds.domain.space import Space
from inbounds.domain.variation import Variation
from inbounds.errors import InboundsError
from inbounds.files.storage import digest
from inbounds.running.checker import Checker, as_checker
from inbounds.running.distance import Distance
from inbounds.running.identity.fingerprint import fingerprint
from inbounds.running.identity.modules import Dependencies
from inbounds.running.identity.parts import as_named, origin_of, parts_of
from inbounds.running.solver.rounding import rounding_for
from inbounds.running.solver.solver import Solver
from inbounds.settings import Settings
from inbounds.training.clock import Clock
from inbounds.training.run import as_device
from inbounds.trials.curves import refuse_undefined
from inbounds.trials.entries import VALID, Results
from inbounds.trials.manifest import Manifest
from inbounds.trials.specification import Specification, YesOrNo, outputs_named


def _checker(description: Description, question: Question, has_outputs: bool) -> Checker | None:
    has_verdicts = description.valid is not None or question.distance is not None
    kinds = [has_verdicts, description.simulate is not None, bool(description.ask)]
    if kinds.count(True) > 1 or (has_outputs and has_verdicts):
        raise InboundsError(
            "Give one kind of check: valid= or distance=; simulate=, which outputs= goes with; "
            "or ask= and tell=."
        )
    if description.simulate is not None:
        return as_checker(description.simulate, "simulate")
    if isinstance(getattr(description.valid, "check", description.valid), Solver):
        raise InboundsError(
            "A Solver gives numbers. Pass it as simulate=, with its limits as rules."
        )
    return None if description.valid is None else as_checker(description.valid)


def _hash(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _cells(values: np.ndarray) -> bytes:
    return np.where(np.isnan(values), np.nan, values).astype(values.dtype).tobytes()


@dataclass(frozen=True)
class Problem:
    """`valid` is the user's own checker or simulator, and `earlier` are the examples' results.

    `is_ask_tell` says that the check is run by ask and tell.
    """

    description: Description
    question: Question
    domain: Domain
    specification: Specification
    earlier: pd.DataFrame
    invalid: np.ndarray
    valid: Checker | None
    distance: Distance | None
    is_ask_tell: bool
    settings: Settings
    style: Style
    device: torch.device
    clock: Clock
    notes: list[str]

    @classmethod
    def read(
        cls, description: Description, question: Question, folder: Manifest | None
    ) -> "Problem":
        """`folder` is the manifest of the run folder, if that has one."""
        # A search on a Space trains no flow, and its small matrices are quicker on the CPU.
        is_small = isinstance(description.data, Space | Data) and question.verb != "fit"
        clock = Clock(question.time_limit)
        device = as_device(description.device or ("cpu" if is_small else None))
        settings = description.settings or Settings()
        style = settings.style(style_of(folder))
        before = Schema.from_json(folder.latest["schema"]) if folder and folder.latest else None
        domain, earlier, notes = read_data(description, question, style, before)
        schema, domain = (
            domain.schema,
            replace(domain, variation=domain.variation.weighing_cases(question.over_cases)),
        )
        has_outputs = description.simulate is not None or len(earlier.columns) > 0
        valid = _checker(description, question, has_outputs)
        is_callable = bool(valid) or question.distance is not None
        if folder and folder.latest and not is_callable and not description.ask:  # it can only read
            has_outputs = has_outputs or folder.answers == "outputs"
        is_ask_tell = bool(description.ask) or (question.tell is not None and not is_callable)
        if is_ask_tell and description.run_dir is None:
            raise InboundsError(
                "ask and tell keep the run in a folder between batches. Give run_dir= (--run-dir)."
            )

        inherited = description.as_base.rules if description.as_base else []
        texts, limits = list(dict.fromkeys([*inherited, *several(description.rules)])), []
        texts = [text for text in texts if text != question.waived]
        texts += [text for text in question.still_kept if text not in texts]
        if has_outputs or is_ask_tell:  # a name that is not a column is then an output
            limits = [text for text in texts if outputs_named(text, schema)]
            is_calibration = question.verb == "calibrate" or bool(question.measured)
            aimed = any(outputs_named(aim.text, schema, Formula) for aim in question.aims)
            has_outputs = has_outputs or bool(limits) or aimed or is_calibration
        rules = [Rule(text, schema) for text in texts if text not in limits]
        invalid = domain.examples[:0]
        if description.invalid is not None:
            invalid = domain.canonical(schema.values(description.invalid, strict=False))
            invalid = domain.variation.designs(invalid)
        specification = (
            Specification(limits, schema, aims=question.aims, measured=question.measured)
            if has_outputs
            else YesOrNo(schema, question.aims)
        )
        specification.recognise(list(earlier), Results.of(earlier).axes)
        return cls(
            description=description,
            question=question,
            domain=replace(domain, rules=rules),
            specification=specification,
            earlier=earlier,
            invalid=invalid,
            valid=valid,
            distance=question.distance and Distance(question.distance, schema, device),
            is_ask_tell=is_ask_tell,
            settings=settings,
            style=style,
            device=device,
            clock=clock,
            notes=notes,
        )

    def __post_init__(self) -> None:
        base, edit = self.base, self.question.edit
        if base and (base.is_editor != bool(edit) or (edit and self.description.data is None)):
            raise InboundsError(
                "An editing base needs data and edit=; a generating one takes no edit=."
            )
        if self.conditions and base and self.conditions != base.condition_columns:
            raise InboundsError(
                "Conditions are fixed in stage one, so a base cannot take new ones."
            )
        self._refuse_odd_variation()
        if self.valid and self.valid.queue and self.description.run_dir is None:
            raise InboundsError(
                "A queue keeps its jobs in the run folder. Give run_dir= (--run-dir), on a drive that "
                "the nodes can reach."
            )
        if self.description.cheap is None and self.question.cheap_calls:
            raise InboundsError("cheap_calls needs a cheap model. Give the study cheap= (--cheap).")
        if self.description.cheap is not None and (self.valid and not self.has_outputs):
            raise InboundsError(
                "A cheap model is compared with the real one by their numbers, so it needs "
                "simulate= or ask=, and not a yes/no check."
            )

    def _refuse_odd_variation(self) -> None:
        question, variation = self.question, self.variation
        if self.runs_builds and not variation.scatter:
            raise InboundsError(
                "reliability needs something that varies between builds. Give the study tolerances "
                "(--tolerance) or uncertain inputs (--uncertain)."
            )
        if (question.reliability or variation.noisy) and self.can_certify and not self.has_outputs:
            raise InboundsError(
                "reliability and noisy need a simulator's numbers, with limits on them as rules. "
                "With a yes/no check, study.reliability(rows, verify=N) runs real builds."
            )
        for name in [*question.given, *question.keep]:
            if self.schema.index(name) in variation.columns:
                raise InboundsError(f"{name!r} is no column of the design, so it cannot be fixed.")

    def to_search(self) -> "Problem":
        return replace(self, domain=self.domain.to_search(self.question.given))

    def without_check(self) -> "Problem":
        """For reading stored results, with no comparison of their check with today's."""
        return replace(self, valid=None)

    def require_limits(self) -> None:
        if self.has_outputs and not self.specification.sources:
            raise InboundsError(
                'No rule names an output, so nothing says which results pass. Add one such as "stress '
                '<= 200". If an output has the name of a column, rename it, or list it in outputs=.'
            )
        refuse_impossible(self.specification, self.domain, self.earlier)

    @property
    def schema(self) -> Schema:
        return self.domain.schema

    @property
    def variation(self) -> Variation:
        return self.domain.variation

    @property
    def runs_builds(self) -> bool:
        return bool(self.question.reliability) or self.question.verb == "reliability"

    @property
    def is_robust(self) -> bool:
        """Whether it takes more than one call's word for a design to pass."""
        return bool(self.variation.columns) or self.runs_builds

    def read_designs(self, designs: Any) -> tuple[np.ndarray, pd.Index]:
        """The user's own designs as a solver's deck will have them, and their index."""
        values, labels = read_designs(designs, self.domain)
        return rounding_for(self.checker, self.domain).designs(values), labels

    @property
    def given(self) -> dict[Any, Any]:
        """The columns that a search holds: the question's, and the circumstances."""
        row = self.variation.designs(np.zeros((1, len(self.schema.columns))))
        held = self.schema.frame(row).iloc[:, list(self.variation.columns)]
        return dict(self.question.given) | {name: cells[0] for name, cells in held.items()}

    @property
    def rules(self) -> list[Rule]:
        """Those on columns alone."""
        return self.domain.rules

    @property
    def values(self) -> np.ndarray:
        return self.domain.typical

    @property
    def base(self) -> Base | None:
        return self.description.as_base

    @property
    def has_outputs(self) -> bool:
        return self.specification.has_outputs

    @property
    def checker(self) -> Checker | None:
        return self.valid or (Checker(self.distance.is_zero) if self.distance else None)

    @property
    def has_check(self) -> bool:
        return bool(self.checker) or self.is_ask_tell

    @property
    def can_certify(self) -> bool:
        return self.has_check or bool(self.rules and not self.has_outputs)

    @cached_property
    def conditions(self) -> list[int]:
        """The columns that the flow holds still."""
        names = [*self.question.conditions, *self.question.keep, *self.given]
        return sorted(set(map(self.schema.index, names)))

    @cached_property
    def examples_judged(self) -> np.ndarray | None:
        """Which of the examples pass, if their earlier results tell."""
        specification, examples = self.specification, self.domain.examples
        is_lacking = self.has_check and not set(specification.sources) <= set(self.earlier)
        if not len(self.earlier.columns) or is_lacking or self.is_robust:
            return None
        specification.require(list(self.earlier))
        refuse_undefined(specification, examples, results := Results.of(self.earlier))
        states = specification.states(examples, results)
        return (states == VALID) & all_hold(self.rules, examples)

    @property
    def judged(self) -> np.ndarray | None:
        """The same of all the `values`, if those are the examples."""
        return self.examples_judged if len(self.domain.exemplary) else None

    @property
    def _held(self) -> list[int]:
        """The conditions of a search, which may differ each time that a run folder is used."""
        return self.conditions if self.question.given or self.question.keep else []

    @cached_property
    def scope(self) -> str:
        """Tells apart what one folder learned under different limits, or with columns given."""
        held = "".join(f"c{i}" for i in self._held)
        if not self.has_outputs:
            return held
        texts = repr(sorted([*self.specification.texts, *(rule.text for rule in self.rules)]))
        return hashlib.sha256((texts + self.earlier.to_csv()).encode()).hexdigest()[:12] + held

    @property
    def values_elsewhere(self) -> dict[str, Any] | None:
        """The values that columns have outside the `Space`: see `Codebook`. None for a table."""
        if not isinstance(space := self.description.data, Space):
            return None
        solver = getattr(self.description.simulate, "check", self.description.simulate)
        return (solver.values if isinstance(solver, Solver) else {}) | space._was

    @property
    def checks(self) -> tuple[Any, ...]:
        """The user's own code that gives the answers."""
        return (
            (self.valid.check, None)
            if self.valid
            else (None, self.distance and self.distance.function)
        )

    def key(self, today: Manifest) -> str:
        """It is the same whenever the same question is asked, whatever its budget."""
        question, given = self.question, sorted(map(repr, self.question.given.items()))
        asked: tuple[Any, ...] = question.verb, question.words, question.details, given
        if self.is_robust:
            asked += question.reliability, self.variation.to_json()
        ruled_out = _cells(self.invalid) if len(self.invalid) else None
        return _hash(asked, self.scope, today.data, sorted(today.rules), today.settings, ruled_out)

    def _choices(self, method: str) -> dict[str, Any]:
        choices: dict[str, Any] = {"method": method, "seed": self.description.seed}
        choices["conditions"] = [i for i in self.conditions if i not in self._held]
        choices |= {"edit": False, "base": False} | self.settings.changed()
        choices.pop("effort", None)  # which no checkpoint depends on
        if edit := self.question.edit:
            choices["edit"] = {"max_change": edit.max_change, "exclusive": edit.exclusive}
        if self.valid and self.distance:
            choices["distance"] = fingerprint(self.distance.function)[:16]
        if self.base or self.settings.pretrained:
            trained = self.base.network if self.base else self.settings.network
            assert trained is not None
            weights = {k: v.cpu().contiguous() for k, v in trained.state_dict().items()}
            choices["base"] = digest("", weights)[:16]
        return dict(json.loads(json.dumps(choices)))

    def manifest(self, method: str) -> Manifest:
        """What a run folder is compared with before it is used."""
        described = repr((self.schema.shape, [[c.name, c.levels] for c in self.schema.columns]))
        described += "".join(
            repr((c.when, c.described)) for c in self.schema.columns if c.when or c.described
        )
        rules = [rule.text for rule in self.rules]
        parts = set(self.question.still_kept) - set(several(self.description.rules))
        stated = [text for text in [*rules, *self.specification.texts] if text not in parts]
        own = list(getattr(self.description.data, "columns", self.question.given))
        return Manifest(
            checker=fingerprint(*self.checks),
            alias=as_named(self.checks[0]),
            origin=origin_of(self.checks[0]),
            parts=parts_of(self.checks[0]),
            modules=Dependencies(self.checks).digests(),
            answers=self.specification.answers,
            settings=self._choices(method),
            data=hashlib.sha256(described.encode() + _cells(self.values)).hexdigest(),
            rules=[] if self.has_outputs else rules,
            latest={
                "schema": self.schema.to_json(),
                "axes": list(map(asdict, self.domain.ranges if self.schema.columns else ())),
                "is_space": not len(self.domain.exemplary),
                "rules": [*stated, *filter(None, [self.question.waived])],
                "aims": list(self.question.aims),
                "measured": list(self.question.measured),
                "held": [
                    [i, asdict(self.domain.axes[i])]
                    for i in self.domain.fixed
                    if i in self.domain.axes
                ],
                "variation": self.variation.to_json(),
                "reliability": self.question.reliability,
                "added": {
                    name: value for name, value in self.question.given.items() if name not in own
                },
            },
        )
