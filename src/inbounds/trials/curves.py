"""The curves of the trials: as the file holds them, what is wrong with them, and where a limit binds."""

import json
from collections.abc import Iterator, Mapping

import numpy as np
import safetensors.numpy

from inbounds.domain.curves import Curve
from inbounds.domain.rules.reductions import Reduced, Reduction, Trouble, Undefined
from inbounds.errors import CheckerError, InboundsError
from inbounds.trials.entries import Results
from inbounds.trials.specification import Specification
from inbounds.wording import counted

# From so many calls that all lack a window, the rule is at fault, and not the designs.
CALLS_TO_BLAME_A_RULE = {Trouble.MISUSE: 1, Trouble.EMPTY: 3, Trouble.SHORT: 12}


def as_tensors(curves: Mapping[str, Curve]) -> dict[str, np.ndarray]:
    """Each is (2, m), the axis and the values, under the JSON of its name, its axis's, and `is_shared`."""
    return {
        json.dumps([name, each.along, each.is_shared]): np.stack([each.axis, each.values])
        for name, each in curves.items()
    }


def from_tensors(tensors: Mapping[str, np.ndarray]) -> dict[str, Curve]:
    described = ((json.loads(key), cells) for key, cells in tensors.items())
    return {name: Curve(cells[0], cells[1], *rest) for (name, *rest), cells in described}


def as_bytes(curves: Mapping[str, Curve]) -> bytes:
    return safetensors.numpy.save(as_tensors(curves))


def from_bytes(stored: bytes) -> dict[str, Curve]:
    return from_tensors(safetensors.numpy.load(stored))


def refuse_bad_axes(results: Results) -> None:
    for name, curves in results.curves.items():
        if fault := next(filter(None, (each and each.axis_fault for each in curves)), None):
            raise CheckerError(
                f"The axis of {name} {fault}, but it must rise. Sort the points, give each once, and "
                "print the axis with enough digits."
            )
        place = results.names.index(name)
        if (~curves.astype(bool) & ~np.isnan(results.outputs[:, place])).any():
            raise CheckerError(f"{name} is a curve in some calls, and one number in others.")


def _each_reduced(
    reduction: Reduction, specification: Specification, calls: np.ndarray, results: Results
) -> Iterator[tuple[int, Reduced]]:
    """For those of the `calls` whose solver gave all that the `reduction` needs."""
    sources = results.select(specification.sources_of([reduction.text]))
    for i in np.flatnonzero(sources.measured.all(1) & ~sources.failed).tolist():
        yield i, reduction(sources.call(i, calls[i]))


def refuse_undefined(specification: Specification, calls: np.ndarray, results: Results) -> None:
    """Raise if a reduction has no value for any of the `calls`, and will have none for others."""
    for reduction in specification.reductions.values():
        undefined: list[Undefined] = []
        for _, found in _each_reduced(reduction, specification, calls, results):
            if not found.undefined:
                break
            undefined.append(found.undefined)
        else:
            curves = results.select(reduction.sources).curves.values()
            is_shared = any(curve and curve.is_shared for each in curves for curve in each)
            for first in undefined[:1]:
                is_certain = is_shared and first.trouble == Trouble.EMPTY
                if is_certain or len(undefined) >= CALLS_TO_BLAME_A_RULE[first.trouble]:
                    raise InboundsError(f"In {reduction.title}: {first}.")


def note_on_undefined(specification: Specification, calls: np.ndarray, results: Results) -> str:
    """On the calls that fail because a curve lacks a rule's window; "" if there are none."""
    for reduction in specification.reductions.values():
        each = _each_reduced(reduction, specification, calls, results)
        if undefined := [found.undefined for _, found in each if found.undefined]:
            return (
                f"{counted(len(undefined), 'call')} cannot pass, for want of {reduction.text}. "
                f"In the last, {undefined[-1]}."
            )
    return ""


def tightest_place(
    name: str, specification: Specification, calls: np.ndarray, results: Results
) -> str:
    """Where the greatest or least value `name` is most extreme among `calls`, as "hertz = 3000"; or ""."""
    if not (reduction := specification.reductions.get(name)) or not reduction.sign:
        return ""
    found = [each for _, each in _each_reduced(reduction, specification, calls, results)]
    if not (found := [each for each in found if not np.isnan(each.where)]):
        return ""
    where = max(found, key=lambda each: reduction.sign * each.value).where
    along = next(
        specification.axes[each] for each in reduction.sources if each in specification.axes
    )
    return f"{along} = {where:.6g}" if along else f"point {where:.6g}"
