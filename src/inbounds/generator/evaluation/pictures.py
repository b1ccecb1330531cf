"""The pictures of a report, each as a heading, a caption and a data URI."""

from collections.abc import Iterator

import numpy as np
from PIL import Image

from inbounds.domain.schema import Schema, as_array
from inbounds.files.images import contact_sheet
from inbounds.generator.evaluation import output_plots, plots
from inbounds.generator.evaluation.evaluate import Evaluation
from inbounds.generator.evaluation.outputs import OutputReport
from inbounds.generator.sampler import Sampler
from inbounds.reports.pages.drawings import as_data_uri

Picture = tuple[str, str, str]
KEY = "Grey is real, blue is generated, and red fails the check."


def enlarged(sheet: Image.Image) -> str:
    factor = max(1, 960 // sheet.width)
    size = sheet.width * factor, sheet.height * factor
    return as_data_uri(sheet.resize(size, Image.Resampling.NEAREST))


def _images(
    schema: Schema, real: np.ndarray, samples: np.ndarray, valid: np.ndarray
) -> Iterator[Picture]:
    def sheet(values: np.ndarray, marked: np.ndarray | None = None) -> str:
        return enlarged(contact_sheet(as_array(schema.batch(values)), marked, 14))

    caption = "The first samples, unsorted; violations have a red frame."
    yield "Generated", caption, sheet(samples[:112], ~valid[:112])
    if len(failed := samples[~valid][:14]):
        yield "Violations", "The first samples that fail.", sheet(failed, np.ones(len(failed)))
    yield "Real", "Held-out images.", sheet(real[:42])


def table_pictures(schema: Schema, *rows: np.ndarray, key: str = KEY) -> Iterator[Picture]:
    """`rows` are the real ones, the samples, and the samples' verdicts."""
    cut = len(schema.columns) > plots.MAX_COLUMNS
    more = f" The first {plots.MAX_COLUMNS} columns are shown." if cut else ""
    yield "Each column", key + more, as_data_uri(plots.columns_figure(schema, *rows))
    if pairs := plots.telling_pairs(schema, rows[0], rows[1], rows[2]):
        figure = plots.pairs_figure(schema, pairs, *rows)
        yield "The most telling pairs", key, as_data_uri(figure)


def _output_pictures(sampler: Sampler, outputs: OutputReport) -> Iterator[Picture]:
    if outputs.names:
        figure = output_plots.limits_figure(sampler, outputs.names, outputs.axes, *outputs.sets)
        caption = "Grey is the plain flow, blue is this model, and red lines are the limits."
        yield "Outputs against limits", caption, as_data_uri(figure)
    if outputs.shared and outputs.expected.size:
        predicted, _, simulated = outputs.expected
        figure = output_plots.predictions_figure(outputs.shared, predicted, simulated)
        caption = "Fresh samples: the surrogate's prediction across, and the simulator's answer up."
        yield "Predicted against simulated", caption, as_data_uri(figure)


def pictures(evaluation: Evaluation) -> list[Picture]:
    schema = evaluation.sampler.schema
    rows = (evaluation.real, evaluation.samples, evaluation.passed)
    found = list(_output_pictures(evaluation.sampler, evaluation.outputs))
    found += table_pictures(schema, *rows) if schema.columns else _images(schema, *rows)
    if curves := {name: points for name, points in evaluation.curves.items() if points}:
        figure = as_data_uri(plots.curves_figure(curves))
        found.append(("Training", "Rates here are training's own estimates.", figure))
    return found
