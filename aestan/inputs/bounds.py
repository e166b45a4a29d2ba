"""Holding data to their declared bounds. The embedded engine would not say which value fails."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.engines.constants import Constants
from aestan.stan.program import Program

_HOLDS = {"lower": np.greater_equal, "upper": np.less_equal}


def check_bounds(
    program: Program, data: Mapping[str, Any], constants: Constants, origin: str
) -> None:
    """A bound whose value cannot be told here is left to the engine."""
    for found in program.declarations("data"):
        for side in filter(_HOLDS.__contains__, found.type.bounds):
            values, expression = data[found.name], found.type.bounds[side]
            bound = _bound(expression, values.shape, data, constants) if values.size else None
            if bound is None or not (broken := np.argwhere(~_HOLDS[side](values, bound))).shape[0]:
                continue
            first = tuple(broken[0])
            index = f"[{', '.join(str(at + 1) for at in first)}]" if first else ""
            limit = _written(bound[first])
            stated = limit if limit == expression else f"{expression} = {limit}"
            others = f" In all, {len(broken):,} of its values do." if len(broken) > 1 else ""
            raise InputError(
                f"{origin}: {found.name}{index} is {_written(values[first])}, which breaks its "
                f"{side} bound of {stated} in {program.source.name}.{others} "
                "Correct the data or the declaration."
            )


def _bound(
    expression: str, shape: tuple[int, ...], data: Mapping[str, Any], constants: Constants
) -> Array | None:
    """The bound of each value."""
    bound = data.get(expression)
    if bound is None and expression[-1].isdigit():
        with suppress(ValueError):
            bound = float(expression)
    if bound is None and (
        evaluated := constants.normal(expression, "1", shape[-1] if shape else 1)
    ):
        bound = evaluated[0] if shape else evaluated[0][0]
    if bound is None or np.shape(bound) != shape[len(shape) - np.ndim(bound) :]:
        return None
    return np.broadcast_to(bound, shape)


def _written(number: Any) -> str:
    return repr(number.item()).removesuffix(".0")
