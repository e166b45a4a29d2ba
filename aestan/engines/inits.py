"""Completing initial values that leave parameters out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.payload import Payload
from aestan.stan.program import Program
from aestan.stan.scanner import names_in
from aestan.stan.syntax import Declaration, Type

_ELEMENTWISE = ("real", "vector", "row_vector", "matrix")


def bounds_need(program: Program, given: Mapping[str, Any]) -> bool:
    """Whether a given value sets the bounds of a parameter that is left out."""
    left = [found for found in program.declarations("parameters") if found.name not in given]
    return any(names_in(b) & given.keys() for found in left for b in found.type.bounds.values())


def the_rest(program: Program, data: Payload, given: Mapping[str, Any]) -> tuple[Program, Payload]:
    """A program that has the given values as data, and draws the others within their bounds."""
    known, free = [], []
    for found in program.declarations("parameters"):
        if found.name in given:
            known.append(f"{with_sizes(found.type, given[found.name])} {found.name};")
        else:
            free.append(f"{_written(found.type)} {found.name};")
    blocks = {
        "functions": program.body("functions"),
        "data": program.body("data") + " ".join(known),
        "transformed data": program.body("transformed data"),
        "parameters": " ".join(free),
    }
    text = "\n".join(f"{name} {{{body}}}" for name, body in blocks.items())
    return Program(replace(program.source, text=text, origins=())), data.plus(given)


def overlay(own: dict[str, Array], declared: Declaration, draws: Array) -> None:
    """Put the draws in, as far as they reach. A simplex or the like can only be taken whole."""
    values, free = own.get(declared.name), 1 + len(declared.type.dims)
    if values is None:  # it is empty, or `portable` has put a free vector in its place
        return
    is_free = declared.type.base in _ELEMENTWISE or values.shape[free:] == draws.shape[free:]
    if values.ndim == draws.ndim and is_free:
        both = tuple(slice(min(sizes)) for sizes in zip(values.shape, draws.shape, strict=True))
        values[both] = draws[both]


def with_sizes(kind: Type, value: Any) -> str:
    """The type with numbers for sizes, so that it needs no other data."""
    if kind.base == "tuple" or kind.is_complex:
        return kind.unconstrained()
    shape = tuple(map(str, np.shape(value)))
    return Type(kind.base, shape[len(kind.dims) :], shape[: len(kind.dims)]).unconstrained()


def free_stochastic(kind: Type, value: Array) -> Array:
    """A stochastic matrix unconstrained, in Stan's order. NaN if it is none."""
    axis = -1 if kind.base.startswith("row") else -2
    rows = np.moveaxis(value, axis, -1)
    with np.errstate(all="ignore"):
        logs = np.log(np.where(np.abs(rows.sum(-1, keepdims=True) - 1) <= 1e-8, rows, np.nan))
        k = np.arange(1, rows.shape[-1])
        free = (logs.cumsum(-1)[..., :-1] - k * logs[..., 1:]) / np.sqrt(k * (k + 1))
    return np.moveaxis(free, -1, axis).swapaxes(-1, -2).ravel()


def _written(kind: Type) -> str:
    dims = f"array[{', '.join(kind.dims)}] " if kind.dims else ""
    bounds = f"<{', '.join(map('='.join, kind.bounds.items()))}>" if kind.bounds else ""
    return dims + kind.base + bounds + (f"[{', '.join(kind.sizes)}]" if kind.sizes else "")
