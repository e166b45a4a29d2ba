"""Checking the caller's groups, dims and coords against the program, before any sampling."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.inputs.problem import Problem
from aestan.output.coordinates import add_coordinate
from aestan.stan.program import OUTPUT_BLOCKS
from aestan.storage.record import UNLISTED, Layout

# Variables of the program, or a mapping from the name to give each, such as {"y": "y_rep"}.
Names = str | Sequence[str] | Mapping[str, str] | None

_RESERVED = ("chain", "draw")


@dataclass(frozen=True)
class Labels:
    coords: Mapping[str, Sequence[Any]] | None = None
    dims: Mapping[str, Sequence[str]] | None = None
    log_likelihood: Names = None
    posterior_predictive: Names = None
    observed_data: str | Sequence[str] | None = None
    vars: str | Sequence[str] | None = None


def lay_out(problem: Problem, labels: Labels, notes: list[str]) -> tuple[Layout, dict[str, Array]]:
    """The layout, and the observed data."""
    model = problem.program.source.name
    shapes: dict[str, list[int] | None] = {}
    for found in problem.program.declarations(*OUTPUT_BLOCKS):
        shape = problem.constants.integers(found.type.shape)
        shapes[found.name] = shape and [*shape, *[2] * found.type.is_complex]
    observed = {}
    for name in _listed(labels.observed_data):
        if not isinstance(problem.data.get(name), np.ndarray):
            raise InputError(
                f"observed_data names {name!r}, which is no array in the data of {model}."
            )
        observed[name] = np.atleast_1d(problem.data[name])

    layout = Layout()
    for group in ("log_likelihood", "posterior_predictive"):
        names = getattr(labels, group)
        for label, name in (
            names.items() if isinstance(names, Mapping) else ((None, n) for n in _listed(names))
        ):
            if name not in shapes:
                raise InputError(
                    f"{group} names {name!r}, which {model} does not output. "
                    "Compute it in generated quantities."
                )
            # ArviZ pairs these groups with the observed data by name.
            alike = [key for key, values in observed.items() if list(values.shape) == shapes[name]]
            free = len(alike) == 1 and [group, alike[0]] not in layout.places.values()
            layout.places[name] = [group, label or (alike[0] if free else name)]

    _keep_chosen(layout, labels, problem)
    _add_dims(layout, labels, shapes | {k: list(v.shape) for k, v in observed.items()}, model)
    axes = {*_RESERVED, *(dim for dims in layout.dims.values() for dim in dims)}
    axes |= {f"{name}_dim_{i}" for name, shape in shapes.items() for i in range(len(shape or []))}
    for level in (level for levels in layout.levels.values() for level in levels):
        if level in axes or not level or "/" in level:
            raise InputError(f"A level in coords cannot have the name {level!r}. Rename it.")
        axes.add(level)
    for name in [name for name in [*shapes, *observed] if layout.place(name)[1] == name in axes]:
        renamed = f"{name}_"
        while renamed in shapes or renamed in axes:
            renamed += "_"
        layout.places[name] = [
            "observed_data" if name in observed else layout.place(name)[0],
            renamed,
        ]
        notes.append(
            f"{name} is also the name of a dimension in ArviZ, so it is stored as {renamed}."
        )
    return layout, observed


def _keep_chosen(layout: Layout, labels: Labels, problem: Problem) -> None:
    """What has a group of its own counts as chosen."""
    if not (chosen := _listed(labels.vars)):
        return
    program = problem.program
    names = [found.name for found in program.declarations(*OUTPUT_BLOCKS)]
    if unknown := [name for name in chosen if name not in names]:
        raise InputError(
            f"--var names {unknown[0]!r}, which {program.source.name} does not output. "
            f"Choose whole variables from {', '.join(names)}."
        )
    parameters = [found.name for found in program.declarations("parameters")]
    for name in [name for name in names if name not in chosen and name not in layout.places]:
        if name in parameters:
            layout.places[name] = [UNLISTED, name]
        else:
            layout.dropped.append(name)


def _add_dims(
    layout: Layout, labels: Labels, shapes: Mapping[str, list[int] | None], model: str
) -> None:
    for dim, values in (labels.coords or {}).items():
        add_coordinate(layout, dim, values)
    sizes = {dim: len(values) for dim, values in layout.coords.items()}
    for name, given in (labels.dims or {}).items():
        if name not in shapes:
            raise InputError(f"dims names {name!r}, which {model} does not output. Remove it.")
        dims, shape = _listed(given), shapes[name]
        if shape is None or len(dims) != len(shape) or len(set(dims)) < len(dims):
            raise InputError(f"dims[{name!r}] must give one distinct name per axis of {shape}.")
        for dim, size in zip(dims, shape, strict=True):
            if not isinstance(dim, str) or not dim or dim in _RESERVED or "/" in dim:
                raise InputError(f"dims[{name!r}] cannot use the name {dim!r}. Choose another.")
            if sizes.setdefault(dim, size) != size:
                raise InputError(
                    f"{name} has {size} values along {dim!r}, which has {sizes[dim]} elsewhere. "
                    "Correct coords or dims."
                )
        layout.dims[name] = dims
    used = {dim for dims in layout.dims.values() for dim in dims}
    layout.coords = {dim: values for dim, values in layout.coords.items() if dim in used}
    layout.levels = {dim: levels for dim, levels in layout.levels.items() if dim in used}
    for name, (_, label) in layout.places.items():
        if name not in layout.dims and label in layout.dims:
            layout.dims[name] = layout.dims[label]


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or [])
