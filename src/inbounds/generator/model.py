"""The fitted model and its file."""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from inbounds.asking.base import Base
from inbounds.compat.headers import as_model_header
from inbounds.errors import InboundsError, SamplingError, whole_number
from inbounds.files.storage import PathLike, read_tensors, write_tensors
from inbounds.generator.checked_sampling import first_rows, one_row_each, oracle_for, passing_rows
from inbounds.generator.conditions import Slots, read_given
from inbounds.generator.evaluation.certificate import Certificate
from inbounds.generator.evaluation.outcome import Outcome
from inbounds.generator.file import MODEL, MODEL_VERSION, restore_sampler, sampler_state
from inbounds.generator.sampler import Sampler, take
from inbounds.running.calls.usage import TimeUse
from inbounds.running.checker import Checker
from inbounds.training.precision import entry_point
from inbounds.training.run import as_device

if TYPE_CHECKING:
    from inbounds.generator.evaluation.report import Report

NOTABLE_SECONDS = 1.0  # a check that took less in all is not worth a word on time
Valid = Callable[..., Any] | Checker


class Model:
    """A fitted generator. Get one from `fit` or `load`."""

    def __init__(
        self,
        sampler: Sampler,
        outcome: Outcome,
        training: np.ndarray | None = None,
        asked: Any = None,
        time_use: TimeUse | None = None,
    ) -> None:
        self._sampler, self._outcome, self._training = sampler, outcome, training
        self._time_use = time_use  # of this process's fit, so it is not saved
        self.asked = asked  # the batch to run, while the status is "waiting"

    @property
    def queries(self) -> int:
        """The rows that `fit` sent to the checker, for any purpose."""
        return self._outcome.queries

    @property
    def certificate(self) -> Certificate | None:
        """The check of fresh samples that ended `fit`; None when there was nothing to check with."""
        return self._outcome.certificate

    @property
    def notes(self) -> list[str]:
        """What `fit` had to say: rows dropped, columns left out, training cut short."""
        return list(self._outcome.notes)

    @property
    def status(self) -> str:
        """One of "plain", "certified", or why the target is not certified.

        The reasons are "queries", "time", "steps", "fidelity", "unconfirmed", "uncertified" and
        "waiting".
        """
        return self._outcome.status

    def summary(self) -> str:
        """A few sentences on how far the model can be trusted, and what would improve it."""
        if self._time_use and self._time_use.in_calls >= NOTABLE_SECONDS:
            return f"{self._outcome.summary()}\n{self._time_use}"
        return self._outcome.summary()

    def __repr__(self) -> str:
        return f"<inbounds.Model: {self.summary()}>"

    @property
    def plain(self) -> "Model":
        """Stage one alone: the plain flow, with no constraint, screen or certificate."""
        sampler = replace(
            self._sampler.fork(), surrogate=None, settler=None, student=None, filters_by_rules=False
        )
        sampler.flow.late = sampler.flow.sigma = None
        outcome = replace(self._outcome, method="fm", certificate=None, used=[], copying=None)
        return Model(sampler, outcome, self._training)

    @entry_point()
    def sample(
        self,
        n: int | None = None,
        seed: int | None = None,
        *,
        valid: Valid | None = None,
        simulate: Valid | None = None,
        given: Any = None,
        screen: bool = True,
        noisy: bool = False,
        max_queries: int | None = None,
    ) -> Any:
        """`n` new rows, of the same kind as the training data.

        Args:
            n: How many. With rows of `given` values, one for each.
            seed: The same seed gives the same rows; None gives new ones each time.
            valid: Check every row and return only those that pass. Without it, no checker is called.
            simulate: The same by a simulator, whose outputs the saved rules judge.
            given: For condition columns: a value, a range (low, high), or one value for each row,
                as lists, a Series or a DataFrame.
            screen: Drop rows that the surrogate or the saved rules reject.
            noisy: Add FM-RE's exploration noise instead of following the mean velocity.
            max_queries: With `valid`, the most rows to check; by default 20·n + 1,000.

        Raises:
            SamplingError: Too few rows passed. It holds those that did.
        """
        schema, found = self._sampler.schema, [self._sampler.schema.no_values()]
        try:
            for chunk in self._chunks(n, seed, valid, simulate, given, screen, noisy, max_queries):
                found.append(chunk)
        except (SamplingError, KeyboardInterrupt) as error:
            vars(error)["rows"] = schema.batch(np.concatenate(found))
            raise
        return schema.batch(np.concatenate(found))

    def _as_base(self) -> Base:
        own = self._sampler
        return Base(
            schema=own.schema,
            encoding=own.encoding,
            rules=[rule.text for rule in own.rules],
            is_editor=own.config.editing,
            condition_columns=own.condition_columns,
            network=own.flow.plain,
            draw_rows=lambda: take(own.stream(0, plain=True), own.medium.base_rows),
        )

    def _chunks(
        self,
        n: int | None,
        seed: int | None,
        valid: Valid | None,
        simulate: Valid | None,
        given: Any,
        screen: bool,
        noisy: bool,
        max_queries: int | None,
    ) -> Iterator[np.ndarray]:
        """`sample` as a stream of values, so that a file of any length takes little memory."""
        sampler = self._sampler
        if noisy and sampler.flow.sigma is None:
            raise InboundsError('Only a model trained with the score function ("fm-re") has noise.')
        (shared, each), seed = read_given(sampler, given), _sampling_seed(seed)
        n = whole_number("n", len(each) if n is None and len(each.columns) else n, 0)
        limit = whole_number(
            "max_queries", 20 * n + 1_000 if max_queries is None else max_queries, 0
        )
        if shared is not None and len(each.columns):
            if n != len(each):
                raise InboundsError(
                    f"There are {len(each):,} rows of given values, and each gives one row; n cannot be "
                    f"{n:,}. For a range, give a tuple (low, high)."
                )
            draw = partial(Slots(sampler, shared, each, seed).draw, screen=screen, noisy=noisy)
            return one_row_each(draw, n, oracle_for(sampler, valid, simulate, limit))
        chunks = sampler.stream(seed, shared, screen=screen, noisy=noisy)
        if valid is None and simulate is None:
            return first_rows(chunks, n)
        return passing_rows(chunks, n, oracle_for(sampler, valid, simulate, limit))

    @entry_point()
    def predict(self, rows: Any) -> pd.DataFrame:
        """What the surrogate expects of `rows`, with no calls.

        For each output of a simulator, the expected value and its standard deviation (`name_std`),
        supposing that the solver converges; and `pass_chance`, which counts failures and all rules.
        """
        sampler = self._sampler
        if sampler.surrogate is None or sampler.schema.labels:
            raise InboundsError(
                'This model has no surrogate to predict with. Fit it by "auto" with simulate=, or with a '
                "checker that rejects some rows and takes no labels."
            )
        rows = pd.DataFrame([rows]) if isinstance(rows, dict) else rows
        found = sampler.predictor.table(sampler.schema.values(rows), sampler.rules)
        return found.set_axis(rows.index) if isinstance(rows, pd.DataFrame) else found

    @entry_point()
    def edit(self, inputs: Any, seed: int | None = None) -> Any:
        """One edit of each of `inputs`, with no checker calls. For a model fitted with `edit=`."""
        schema = self._sampler.schema
        return schema.batch(self._sampler.edit(schema.values(inputs), _sampling_seed(seed)))

    @entry_point()
    def evaluate(
        self,
        held_out: Any,
        valid: Valid | None = None,
        distance: Callable[..., Tensor] | None = None,
        *,
        n: int = 2_000,
        seed: int = 0,
        training: Any = None,
        labels: Any = None,
        simulate: Valid | None = None,
    ) -> "Report":
        """Measure fresh samples against real rows that the model has not seen.

        Args:
            held_out: Valid rows like the training data.
            valid: The checker. It is asked about `n` samples of this model and `n` of the plain flow.
            distance: Stands in for `valid`, and gives the edge mass where there is no surrogate.
            n: How many samples to draw.
            seed: For the samples.
            training: The training rows, for the memorisation ratio of a loaded model. Without
                them, the report gives the ratio that `fit` measured.
            labels: Those of `held_out`, for an editing model that was fitted with labels.
            simulate: The simulator, in place of `valid`. The report then covers its outputs too.
        """
        from inbounds.generator.evaluation.evaluate import Checks, evaluate
        from inbounds.generator.evaluation.report import Report

        sampler, n = self._sampler, whole_number("n", n, 20)
        rows = self._training if training is None else sampler.schema.values(training, strict=False)
        checks = Checks(valid, simulate, distance)
        return Report.of(evaluate(sampler, self._outcome, held_out, labels, rows, checks, n, seed))

    def save(self, path: PathLike) -> None:
        """Write the model as one safetensors file, atomically."""
        header, tensors = sampler_state(self._sampler)
        write_tensors(
            path, MODEL, MODEL_VERSION, header | {"outcome": asdict(self._outcome)}, tensors
        )

    @entry_point()
    def export(self, path: PathLike) -> None:
        """Write the sampler and its screen as one ONNX file."""
        from inbounds.generator.export import export

        export(self._sampler, path)


def _sampling_seed(seed: int | None) -> int:
    return secrets.randbits(63) if seed is None else whole_number("seed", seed, 0) % 2**63


@entry_point()
def load(
    path: PathLike, *, device: str | torch.device | None = None, network: nn.Module | None = None
) -> Model:
    """Read a saved model. One that was fitted with your own network needs a like `network`."""
    header, tensors = read_tensors(path, MODEL, MODEL_VERSION)
    try:
        header = as_model_header(header)
        saved = header["outcome"]
        certificate = saved["certificate"] and Certificate(**saved["certificate"])
        outcome = Outcome(**saved | {"certificate": certificate})
        return Model(restore_sampler(header, tensors, as_device(device), network), outcome)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RuntimeError) as error:
        raise InboundsError(
            f"{path} is not a whole inbounds model ({error!r}). Save it again."
        ) from error
