"""From stored draws back to θ."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.base import StanliError
from aestan.engines.inits import the_rest
from aestan.engines.payload import Payload
from aestan.engines.stanli_model import Native
from aestan.stan.program import Program


def unconstrained(program: Program, data: Payload, seed: int, draws: Mapping[str, Array]) -> Array:
    """Those of the parameters' draws that are inside their constraints, if stanli has the types."""
    points = []
    with suppress(StanliError):
        native = Native(*the_rest(program, data, {}), seed)
        for values in zip(*draws.values(), strict=True):
            with suppress(StanliError):
                points.append(native.unconstrained(dict(zip(draws, values, strict=True))))
    return np.array(points)
