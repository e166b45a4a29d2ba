"""From constrained values, such as stored draws or initial values, back to θ."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.base import NativeError
from aestan.engines.inits import bounds_need, overlay, the_rest
from aestan.engines.native import Remote
from aestan.engines.payload import Payload
from aestan.engines.stanli_model import Native
from aestan.stan.columns import as_variables
from aestan.stan.program import Program


def unconstrained(program: Program, data: Payload, seed: int, draws: Mapping[str, Array]) -> Array:
    """Those of the parameters' draws that are inside their constraints, if stanli has the types."""
    points = []
    with suppress(NativeError):
        native = Native(*the_rest(program, data, {}), seed)
        for values in zip(*draws.values(), strict=True):
            with suppress(NativeError):
                points.append(native.unconstrained(dict(zip(draws, values, strict=True))))
    return np.array(points)


def completion(
    program: Program, data: Payload, seed: int, given: Mapping[str, Any], native: Remote
) -> Callable[[np.random.Generator, float], Array]:
    """Return what draws a start, with random values for the parameters that are not given."""
    rest = None
    if bounds_need(program, given):
        with suppress(NativeError):  # without stanli, the bounds are those of other random values
            rest = Native(*the_rest(program, data, given), seed)

    def complete(rng: np.random.Generator, radius: float) -> Array:
        point = rng.uniform(-radius, radius, size=(rest or native).dimension)
        if rest:
            values = {**as_variables(*rest.parameters(point)), **given}
            return native.with_values(np.zeros(native.dimension), values)
        return native.with_values(point, given) if given else point

    return complete


def overlaid(
    program: Program, data: Payload, seed: int, points: Array, draws: Mapping[str, Array]
) -> Array:
    """The points, with each value that a draw has under the same name and index put in.

    Those are left out that then break a constraint, and all if stanli lacks the types.
    """
    found = [points[:0]]
    with suppress(NativeError):
        native = Native(*the_rest(program, data, {}), seed)
        names = native.parameters(points[0])[0]
        own = as_variables(names, np.array([native.constrained(point) for point in points]))
        for declared in program.declarations("parameters"):
            if declared.name in draws:
                overlay(own, declared, draws[declared.name])
        for values in zip(*own.values(), strict=True):
            with suppress(NativeError):
                found.append(native.unconstrained(dict(zip(own, values, strict=True)))[None])
    return np.concatenate(found)
