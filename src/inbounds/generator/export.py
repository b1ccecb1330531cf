"""The sampler, its decoding and its screen as one ONNX graph."""

import copy
import json
import logging
import warnings

import torch
from torch import Tensor, nn

from inbounds.errors import InboundsError, require, warn
from inbounds.files.storage import PathLike, atomic
from inbounds.generator.sampler import Sampler

EXPORT_VERSION = 1


class Graph(nn.Module):
    """From standard normal noise to values, and a mask of the rows that the screen keeps."""

    def __init__(self, sampler: Sampler) -> None:
        super().__init__()
        self._sampler = own = copy.deepcopy(sampler)
        self.flow = own.flow
        self.encoding = own.encoding
        self.surrogate = own.surrogate
        self.settler = own.settler
        self.student, self.threshold = own.student, own.threshold
        self.cpu().eval()

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        values = self.encoding.decode(self._sampler.ends(noise))
        keep = self.encoding.in_range(values)
        if self.surrogate is not None and self.threshold is not None:
            keep = keep & (
                self.surrogate.posterior(values, self.encoding.features(values)).logit
                >= self.threshold
            )
        return values, keep


def export(sampler: Sampler, path: PathLike) -> None:
    if sampler.needs_sources or sampler.conditions is not None:
        raise InboundsError(
            "Editing models and models with conditions cannot be exported. Use them in Python."
        )
    require("onnxscript", "onnx")
    if sampler.filters_by_rules and sampler.rules:
        message = (
            "The graph does not apply the model's rules; they are in its metadata for you to apply."
        )
        warn(message)
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            program = torch.onnx.export(
                Graph(sampler),
                (torch.zeros(3, *sampler.encoding.shape),),
                input_names=["noise"],
                output_names=["values", "keep"],
                dynamic_shapes=[{0: torch.export.Dim("rows")}],
                optimize=False,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise InboundsError(
            f"PyTorch cannot export this network: {error.__cause__ or error}"
        ) from error
    finally:
        logger.setLevel(level)
    assert program
    for node in program.model.graph:  # stack traces, with this machine's paths
        node.metadata_props.clear()
    about = {
        "version": EXPORT_VERSION,
        "schema": sampler.schema.to_json(),
        "limits": sampler.limits,
        "rules": [rule.text for rule in sampler.rules],
    }
    program.model.metadata_props["inbounds"] = json.dumps(about)
    with atomic(path) as temporary:
        program.save(temporary, external_data=False)
