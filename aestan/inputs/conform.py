"""Checking values against their declarations. stanli would take a transposed matrix in silence."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.inputs.data import NamedValues
from aestan.inputs.values import BadValue, Unusable, as_numbers, place
from aestan.stan.program import Program
from aestan.stan.syntax import Declaration, Type

# The values of size expressions, or None where only the engine can tell.
Sizes = Callable[[list[str]], list[int] | None]

_LARGEST_INT = 2**31 - 1


def conform_data(program: Program, given: NamedValues, into: dict[str, Any], sizes: Sizes) -> None:
    """Fill `into` in the order of the data block, since `sizes` reads what came before."""
    declarations = program.declarations("data")
    for at, declaration in enumerate(declarations):
        name = declaration.name
        if name in given.values:
            into[name] = conform(declaration, given, sizes)
            continue
        shape = sizes(declaration.type.shape)
        if shape is not None and 0 in shape and min(shape) >= 0:
            into[name] = np.zeros(shape)  # Stan lets empty variables go unmentioned
            continue
        later = [d.name for d in declarations[at:] if d.name not in given.values]
        alike = [key for key in given.values.keys() if str(key).strip().lower() == name.lower()]  # noqa: SIM118
        raise InputError(
            f"{given.origin} lacks {', '.join(later)}, declared in the data block of "
            f"{program.source.name}. " + (f"Rename {alike[0]!r} to {name}." if alike else "Add it.")
        )


def conform(declaration: Declaration, given: NamedValues, sizes: Sizes) -> Any:
    """An array of the declared shape and type. Tuples become dicts with keys from "1"."""
    try:
        return _conform(declaration.type, given.values[declaration.name], sizes)
    except BadValue as error:
        raise InputError(f"{given.origin}: {declaration.name} {error}") from None


def _conform(kind: Type, value: Any, sizes: Sizes) -> Any:
    shape = sizes(kind.shape)
    if shape is not None and min(shape, default=0) < 0:
        raise BadValue(f"is declared with the negative size {shape}. Correct {_written(kind)}.")
    if kind.base == "tuple":
        return _tuples(kind, value, len(kind.dims), shape, sizes)
    if kind.base == "int" and isinstance(value, Unusable) and value.codes is not None:
        value = value.codes
    array = as_numbers(value)
    if kind.is_complex:
        if np.iscomplexobj(array):
            array = np.stack([array.real, array.imag], axis=-1)
        shape = None if shape is None else [*shape, 2]
    elif np.iscomplexobj(array):
        raise BadValue(f"is complex, but is declared as {kind.base}. Pass real numbers.")
    if shape is not None:
        array = _shaped(array, tuple(shape), kind)
    return _whole(array) if kind.base == "int" else array


def _tuples(kind: Type, value: Any, depth: int, shape: list[int] | None, sizes: Sizes) -> Any:
    if depth:
        if not isinstance(value, list | tuple) or (shape and len(value) != shape[-depth]):
            raise BadValue(f"must be a list of tuples of shape {_written(kind)}. Correct it.")
        return [_tuples(kind, item, depth - 1, shape, sizes) for item in value]
    keys = [str(slot + 1) for slot in range(len(kind.members))]
    if isinstance(value, tuple) and len(value) == len(keys):
        value = dict(zip(keys, value, strict=True))
    if not isinstance(value, Mapping) or set(value) != set(keys):
        raise BadValue(f"is a tuple. Write it as an object with the keys {', '.join(keys)}.")
    return {
        key: _conform(member, value[key], sizes)
        for key, member in zip(keys, kind.members, strict=True)
    }


def _shaped(array: Array, shape: tuple[int, ...], kind: Type) -> Array:
    if array.size == math.prod(shape):
        # Axes of length 1 may come or go, as in R, since the order of values cannot change.
        same_order = array.squeeze().shape == tuple(size for size in shape if size != 1)
        if array.shape == shape or array.size == 0 or (same_order and array.ndim != len(shape)):
            return array.reshape(shape)
    found = f"has shape {list(array.shape)}" if array.ndim else "is a single number"
    wanted = f"{_written(kind)} = {list(shape)}" if shape else "a single number"
    if array.ndim > 1 and array.shape[::-1] == shape:
        remedy = "It looks transposed: write one list per row."
    else:
        remedy = "Correct the values or the sizes."
    raise BadValue(f"{found}, but is declared as {wanted}. {remedy}")


def _whole(array: Array) -> Array:
    wrong = ~(np.abs(array + 0.5) <= _LARGEST_INT + 0.5) | (array != np.round(array))
    if wrong.any():
        at = int(np.argmax(wrong))
        raise BadValue(
            f"is {float(array.flat[at])!r}{place(at, array.shape)}, but is declared as int. "
            f"Give a whole number within ±{_LARGEST_INT:,}, or declare it as real."
        )
    return array.astype(np.int64)


def _written(kind: Type) -> str:
    return f"[{', '.join(kind.shape)}]"
