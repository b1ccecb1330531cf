"""A sampler as a JSON header and tensors, and back. Nothing in either is code."""

import copy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from inbounds.compat.spaces import upgrade_equalities
from inbounds.domain.encodings.choice import restore_encoding
from inbounds.domain.encodings.encoding import within
from inbounds.domain.rules.rules import Rule
from inbounds.domain.schema import Schema
from inbounds.errors import InboundsError
from inbounds.generator.editing.editor import Editor
from inbounds.generator.media import FlowConfig
from inbounds.generator.sampler import S, Sampler, build_flow
from inbounds.surrogates.kinds import kind_named
from inbounds.surrogates.surrogate import Surrogate
from inbounds.training.run import seeded
from inbounds.trials.specification import Specification

MODEL = "inbounds model"
MODEL_VERSION = 6
State = tuple[dict[str, Any], dict[str, Tensor]]


def constraint_state(sampler: Sampler) -> State:
    """All that stage two changes."""
    flow, surrogate = sampler.flow, sampler.surrogate
    tensors = {} if flow.sigma is None else {"sigma": flow.sigma}
    for prefix, module in (
        ("late.", flow.late),
        ("critic.", surrogate),
        ("settler.", sampler.settler),
    ):
        tensors |= {} if module is None else module.state_dict(prefix=prefix)
    return {
        "surrogate": surrogate.config if surrogate else None,
        "surrogate_kind": sampler.surrogate_kind,
        "threshold": sampler.threshold,
        "t0": flow.t0,
        "passes": sampler.passes,
    }, tensors


def _surrogate(sampler: Sampler, header: dict[str, Any], tensors: dict[str, Tensor]) -> Surrogate:
    kind = kind_named(header["surrogate_kind"])
    specification = Specification(sampler.limits, sampler.schema)
    return kind.restore(header["surrogate"], tensors, specification, sampler.device)


def with_constraint(sampler: S, header: dict[str, Any], tensors: dict[str, Tensor]) -> S:
    t0 = sampler.config.t0 if header["t0"] is None else header["t0"]  # 0 once it has moved
    config = replace(sampler.config, t0=t0)
    flow = build_flow(sampler.schema, sampler.encoding, config, sampler.flow.plain).to(
        sampler.device
    )
    flow.sigma = tensors["sigma"].to(sampler.device) if "sigma" in tensors else None
    if late := within(tensors, "late."):
        flow.late = copy.deepcopy(flow.plain)
        flow.late.load_state_dict(late)
    surrogate = None
    if header["surrogate"]:
        surrogate = _surrogate(sampler, header, within(tensors, "critic."))
    settler = None
    if weights := within(tensors, "settler."):
        with seeded(0):
            settler = sampler.new_settler().to(sampler.device)
        settler.load_state_dict(weights)
    return replace(
        sampler,
        flow=flow,
        config=config,
        surrogate=surrogate,
        surrogate_kind=header["surrogate_kind"],
        settler=settler,
        passes=header["passes"],
        threshold=header["threshold"],
    )


def sampler_state(sampler: Sampler) -> State:
    header, tensors = constraint_state(sampler)
    header |= {
        "schema": sampler.schema.to_json(),
        "layout": sampler.encoding.layout,
        "flow": asdict(sampler.config),
        "rules": [rule.text for rule in sampler.rules],
        "limits": sampler.limits,
        "filters_by_rules": sampler.filters_by_rules,
    }
    tensors |= sampler.flow.plain.state_dict(prefix="plain.") | sampler.encoding.state_dict(
        prefix="encoding."
    )
    header["student"] = 0
    if student := sampler.student:
        header["student"] = len(student.times) - 1
        tensors |= student.plain.state_dict(prefix="student.")
    if sampler.conditions is not None:
        tensors["conditions"] = torch.tensor(sampler.conditions[:, sampler.condition_columns])
    return header, tensors


def restore_sampler(
    header: dict[str, Any],
    tensors: dict[str, Tensor],
    device: torch.device,
    network: nn.Module | None,
) -> Sampler:
    schema, config = Schema.from_json(header["schema"]), FlowConfig(**header["flow"])
    if config.custom and network is None:
        raise InboundsError(
            "This model uses your own network, and its file holds no code. Load it in Python with "
            "inbounds.load(path, network=YourNetwork())."
        )
    encoding = restore_encoding(schema, header["layout"], within(tensors, "encoding."))
    upgrade_equalities(encoding, schema)
    with seeded(0):
        flow = build_flow(
            schema, encoding, config, copy.deepcopy(network) if config.custom else None
        )
    try:
        flow.plain.load_state_dict(within(tensors, "plain."))
    except RuntimeError as error:
        raise InboundsError(f"The saved weights do not fit the network. {error}") from error
    conditions, rules = None, [Rule(text, schema) for text in header["rules"]]
    if "conditions" in tensors:
        conditions = np.full((len(tensors["conditions"]), len(schema.columns)), np.nan)
        conditions[:, header["layout"]["conditions"]] = tensors["conditions"].numpy()
    kind = Editor if config.editing else Sampler
    sampler = kind(schema, encoding, flow.to(device), config, device, rules, conditions)
    sampler = replace(sampler, filters_by_rules=header["filters_by_rules"], limits=header["limits"])
    if steps := header["student"]:
        student = flow.student(steps)
        student.plain.load_state_dict(within(tensors, "student."))
        sampler = replace(sampler, student=student)
    return with_constraint(sampler, header, tensors)
