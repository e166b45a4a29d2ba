"""Stan's flat column names, such as `beta.2.1`, `t:1.3` or `c.real`, as shaped variables."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from aestan.common.arrays import Array

_PARTS = {"real": 1, "imag": 2}


def as_variables(names: Sequence[str], values: Array) -> dict[str, Array]:
    """Split the last axis of `values` into variables, in the order of their first columns.

    Slot 1 of a tuple `t` is the variable `t.1`. A complex number gains a last axis of two.
    """
    found: dict[str, tuple[list[int], list[list[int]]]] = {}
    for column, name in enumerate(names):
        head, *parts = re.split(r"([.:])", name)
        index = []
        for separator, part in zip(parts[::2], parts[1::2], strict=True):
            if separator == ":":
                head += f".{part}"
            else:
                index.append(_PARTS.get(part) or int(part))
        columns, indices = found.setdefault(head, ([], []))
        columns.append(column)
        indices.append(index)
    return {name: _gathered(values, _arranged(*places)) for name, places in found.items()}


def element_names(name: str, shape: Sequence[int]) -> list[str]:
    """`beta[1,1]`, `beta[1,2]`, ... in NumPy's order, counting from 1 as Stan does."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(str(i + 1) for i in index)}]" for index in np.ndindex(*shape)]


def select(variables: Mapping[str, Array], declared: Sequence[str]) -> dict[str, Array]:
    """The variables of these declarations, with the slots of tuples."""
    return {name: values for name, values in variables.items() if name.split(".")[0] in declared}


def as_table(variables: Mapping[str, Array]) -> tuple[list[str], Array]:
    """Variables of shape (chain, draw, ...) as named columns of one (chain, draw, column) array."""
    names = [n for name, values in variables.items() for n in element_names(name, values.shape[2:])]
    flat = [values.reshape(*values.shape[:2], -1) for values in variables.values()]
    return names, flat[0] if len(flat) == 1 else np.concatenate(flat, axis=2)


def _arranged(columns: list[int], indices: list[list[int]]) -> Array:
    if not indices[0]:
        return np.array(columns[0])
    places = np.array(indices) - 1
    table = np.empty(places.max(axis=0) + 1, dtype=int)
    table[tuple(places.T)] = columns
    return table


def _gathered(values: Array, columns: Array) -> Array:
    """A view where the columns are in Stan's usual order, since copies are slow."""
    first = columns.flat[0]
    if not np.array_equal(columns.ravel("F"), np.arange(first, first + columns.size)):
        return values.take(columns, axis=-1)
    lead = values.ndim - 1
    shape = values.shape[:-1] + columns.shape[::-1]
    part = values[..., first : first + columns.size].reshape(shape)
    return part.transpose([*range(lead), *reversed(range(lead, part.ndim))])
