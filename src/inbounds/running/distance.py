"""A user's distance function, as a measure on values and as a yes/no checker."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from inbounds.domain.rules.rounding import UNIT
from inbounds.domain.schema import Schema
from inbounds.errors import CheckerError, InboundsError
from inbounds.training.precision import users_precision


def as_distances(answer: Any, points: Tensor) -> Tensor:
    """`answer` as a tensor of shape (n,), or an error that says what is wrong with it."""
    if not isinstance(answer, Tensor) or answer.shape not in (points.shape[:1], (len(points), 1)):
        found = (
            f"shape {tuple(answer.shape)}" if isinstance(answer, Tensor) else type(answer).__name__
        )
        raise CheckerError(
            f"The distance returned {found} for {len(points)} rows. It must return a tensor with "
            "one number a row."
        )
    if not answer.is_floating_point() or (points.requires_grad and not answer.requires_grad):
        raise CheckerError(
            "The distance has no gradient. Write it with torch operations, or pass a yes/no "
            "checker as valid=."
        )
    if answer.isnan().any() and not points.isnan().all():
        raise CheckerError(
            "The distance returned NaN. It must be 0 inside the set and positive outside."
        )
    return answer.reshape(-1).relu()


class Distance:
    """The function gets the data's own precision, or the other one if it cannot take that."""

    def __init__(
        self, function: Callable[..., Tensor], schema: Schema, device: torch.device
    ) -> None:
        if not callable(function):
            raise InboundsError(f"distance must be a function of a tensor, not {function!r}.")
        self.function, self.schema, self.device = function, schema, device
        single = schema.pixel_type or schema.dtype == "float32" or device.type == "mps"
        self._dtypes = [torch.float32, torch.float64][:: 1 if single else -1]
        self._allows_rounding = not schema.pixel_type  # which takes a gradient

    def __call__(self, values: Tensor) -> Tensor:
        cells = values[:, :-1] if self.schema.labels else values
        points = cells.to(self.device, self._dtypes[0], copy=True).reshape(-1, *self.schema.shape)
        labels = self.schema.arguments(values.detach().numpy())[1:] if self.schema.labels else ()
        try:
            with users_precision():
                answer = self.function(points, *labels)
        except InboundsError:
            raise
        except Exception as error:
            if len(self._dtypes) > 1 and "double" in str(error).lower():
                del self._dtypes[0]
                return self(values)
            raise CheckerError(
                f"The distance raised {error!r}. It gets a float tensor of shape {tuple(points.shape)} "
                "and must be written with torch operations."
            ) from error
        return as_distances(answer, points)

    def is_zero(self, batch: Any, *labels: Any) -> Tensor:
        """A distance that rounding the cells can explain counts as 0, so that an equality can hold."""
        values = torch.from_numpy(self.schema.values(batch, *labels))
        if not self._allows_rounding:
            with torch.no_grad():
                return self(values).cpu() <= 0
        try:
            with torch.enable_grad():
                distances = self(values.requires_grad_())
                (slopes,) = torch.autograd.grad(distances.sum(), values)
        except (CheckerError, RuntimeError):  # a method that takes no gradients can do without
            self._allows_rounding = False
            return self.is_zero(batch, *labels)
        # Each cell counts only as far as it moves the distance.
        rounding = UNIT * (slopes * values.detach()).abs().nan_to_num(0, 0).sum(1)
        return distances.detach().cpu() <= rounding
