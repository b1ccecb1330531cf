"""How far rounding can have moved a computed number, so that 0.1 + 0.2 == 0.3 holds in a rule.

Each number carries a bound on its own rounding error. A bound passes from an operand to a result
only as far as the operand decides that result: the loser of a `min` adds nothing. Where an operation
could magnify an error without limit, as a divisor near zero can, the bound is dropped instead. A
bound that is too small only makes a comparison exact; one that is too large would pass a failure.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

UNIT = 1e-15  # the relative error of one step: a few units in float64's last place
TIE = 1e-12  # computed sides that differ by this share of their size are always equal
WIDEST = 1e-9  # and those that differ by more than this share never are, unless one is zero
EXACT_INTEGERS = 2.0**53

_STEPS = ("floor", "ceil", "sign")
_SLOPE_AT_MOST_ONE = ("abs", "sum", "hypot")
_ZERO_AWAY_FROM_ZERO = ("sin", "cos", "tan", "acos", "log", "log2", "log10")


class Inexact(NamedTuple):
    value: Tensor
    error: Tensor


def _finite(error: Tensor) -> Tensor:
    return torch.where(error < torch.inf, error, 0)


def own_error(value: Tensor) -> Tensor:
    """That of storing `value`. Whole numbers are stored exactly."""
    exact = (value == value.round()) & (value.abs() <= EXACT_INTEGERS)
    return _finite(torch.where(exact, 0, UNIT * value.abs()))


def _with_error(value: Tensor, inherited: Tensor) -> Inexact:
    return Inexact(value, own_error(value) + _finite(inherited))


def add(a: Inexact, b: Inexact) -> Inexact:
    return _with_error(a.value + b.value, a.error + b.error)


def subtract(a: Inexact, b: Inexact) -> Inexact:
    return _with_error(a.value - b.value, a.error + b.error)


def multiply(a: Inexact, b: Inexact) -> Inexact:
    return _with_error(a.value * b.value, a.value.abs() * b.error + b.value.abs() * a.error)


def divide(a: Inexact, b: Inexact) -> Inexact:
    quotient = a.value / b.value
    from_divisor = quotient.abs() * (b.error / b.value.abs()).clamp(max=TIE)
    return _with_error(quotient, a.error / b.value.abs() + from_divisor)


def power(a: Inexact, b: Inexact) -> Inexact:
    value = torch.pow(a.value, b.value)
    relative = (b.value * a.error / a.value).abs().clamp(max=TIE)
    return _with_error(value, value.abs() * relative)


def _divides(a: Inexact, b: Inexact) -> Tensor:
    quotient = divide(a, b)
    return (quotient.value - quotient.value.round()).abs() <= quotient.error.clamp(max=WIDEST)


def floor_divide(a: Inexact, b: Inexact) -> Inexact:
    quotient = a.value / b.value
    whole = torch.where(_divides(a, b), quotient.round(), quotient.floor())
    return Inexact(whole, own_error(whole))


def remainder(a: Inexact, b: Inexact) -> Inexact:
    times = floor_divide(a, b)
    left = subtract(a, multiply(times, b))
    none = (left.value.abs() <= left.error) & _divides(a, b)
    return Inexact(torch.where(none, 0, left.value), torch.where(none, 0, left.error))


def function_error(name: str, value: Tensor, operands: Sequence[Inexact]) -> Tensor:
    """The bound on `value`, which the function `name` gave for `operands`."""
    errors = [operand.error for operand in operands]
    if name in ("min", "max"):
        errors = [torch.where(operand.value == value, operand.error, 0) for operand in operands]
        return reduce(torch.maximum, errors)
    if name in _SLOPE_AT_MOST_ONE:
        return own_error(value) + reduce(torch.add, errors)
    if name in _ZERO_AWAY_FROM_ZERO:
        return own_error(value) + errors[0].clamp(max=TIE)
    return torch.zeros_like(value) if name in _STEPS else own_error(value)


def tied(a: Inexact, b: Inexact) -> Tensor:
    """Whether rounding alone can explain the gap between the two sides of a comparison."""
    size, bound = torch.maximum(a.value.abs(), b.value.abs()), a.error + b.error
    usual = torch.minimum(torch.maximum(bound, TIE * size), WIDEST * size)
    tolerance = torch.where((a.value == 0) | (b.value == 0), bound, usual)
    gap = (a.value - b.value).abs()
    return (bound > 0) & (gap < torch.inf) & (gap <= tolerance)
