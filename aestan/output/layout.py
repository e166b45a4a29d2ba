"""Checking the caller's groups, dims and coords against the program, before any sampling."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.inputs.problem import Problem
from aestan.output.coordinates import RESERVED, add_coordinate, check_name
from aestan.stan.program import OUTPUT_BLOCKS
from aestan.stan.syntax import Declaration, Type
from aestan.storage.groups import LabelClash, free_name, grouped
from aestan.storage.record import UNLISTED, Layout

# Variables of the program, or a mapping from the name to give each, such as {"y": "y_rep"}.
Names = str | Sequence[str] | Mapping[str, str] | None
_Shapes = Mapping[str, list[int] | None]  # None if only the engine can tell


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
    model, declared = problem.program.source.name, problem.program.declarations(*OUTPUT_BLOCKS)
    observed = {}
    for name in listed(labels.observed_data, "observed_data"):
        if not isinstance(problem.data.get(name), np.ndarray):
            raise InputError(
                f"observed_data names {name!r}, which is no array in the data of {model}."
            )
        observed[name] = np.atleast_1d(problem.data[name])
    shapes = {found.name: _shape(found.type, problem) for found in declared}
    observed_shapes = {name: list(values.shape) for name, values in observed.items()}

    layout = Layout()
    for group in ("log_likelihood", "posterior_predictive"):
        add_group(layout, group, getattr(labels, group), shapes, observed_shapes, model)
    _keep_chosen(layout, labels, problem)
    add_dims(layout, labels, shapes | observed_shapes, model)
    _avoid_dimensions(layout, declared, observed, notes)
    one_draw = {
        name: np.broadcast_to(0.0, (1, 1, *shape))
        for name, shape in shapes.items()
        if shape is not None and min(shape, default=1) > 0 and name not in layout.dropped
    }
    try:
        grouped(layout, one_draw, {}, observed)
    except LabelClash as clash:
        raise InputError(f"The labels for {model} clash: {clash}. Rename one.") from None
    return layout, observed


def value_counts(problem: Problem) -> dict[str, int | None]:
    """Of each output in one draw. None where only the engine can tell."""

    def count(kind: Type) -> int | None:
        shape, slots = _shape(kind, problem), [count(member) for member in kind.members] or [1]
        if shape is None or None in slots:
            return None
        return max(0, math.prod(shape)) * sum(filter(None, slots))

    return {found.name: count(found.type) for found in problem.program.declarations(*OUTPUT_BLOCKS)}


def _shape(kind: Type, problem: Problem) -> list[int] | None:
    shape = problem.constants.integers(kind.shape)
    return None if shape is None else [*shape, *[2] * kind.is_complex]


def add_group(
    layout: Layout, group: str, names: Names, shapes: _Shapes, observed: _Shapes, model: str
) -> None:
    is_named = isinstance(names, Mapping)
    chosen = listed(list(names.values()) if isinstance(names, Mapping) else names, group)
    for label, name in zip(list(names or []) if is_named else chosen, chosen, strict=True):
        if name not in shapes:
            raise InputError(
                f"{group} names {name!r}, which {model} does not output. "
                "Compute it in generated quantities, and keep it."
            )
        if name in layout.places:
            raise InputError(
                f"{group} names {name!r}, which is in {layout.places[name][0]} already. "
                "Name it once, or copy it in generated quantities."
            )
        if is_named:
            check_name(label, group)
        else:  # ArviZ pairs these groups with the observed data by name
            alike = [key for key, shape in observed.items() if shape == shapes[name]]
            if len(alike) == 1 and [group, alike[0]] not in layout.places.values():
                label = alike[0]
        layout.places[name] = [group, label]


def _avoid_dimensions(
    layout: Layout, declared: list[Declaration], observed: Mapping[str, Array], notes: list[str]
) -> None:
    """Rename the variables that are named like one."""
    ranks = {found.name: len(found.type.shape) + found.type.is_complex for found in declared}
    ranks |= {name: values.ndim for name, values in observed.items()}
    axes = {*RESERVED, *(dim for dims in layout.dims.values() for dim in dims)}
    axes |= {f"{name}_dim_{axis}" for name, rank in ranks.items() for axis in range(rank)}
    for level in (level for levels in layout.levels.values() for level in levels):
        if level in axes:
            raise InputError(f"A level in coords cannot have the name {level!r}. Rename it.")
        axes.add(level)
    for name in [name for name in ranks if layout.place(name)[1] == name in axes]:
        renamed = free_name(name, axes, ranks)
        group = "observed_data" if name in observed else layout.place(name)[0]
        layout.places[name] = [group, renamed]
        notes.append(
            f"{name} is also the name of a dimension in ArviZ, so it is stored as {renamed}."
        )


def _keep_chosen(layout: Layout, labels: Labels, problem: Problem) -> None:
    """What has a group of its own counts as chosen."""
    if not (chosen := listed(labels.vars, "vars")):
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


def add_dims(layout: Layout, labels: Labels, shapes: _Shapes, model: str) -> None:
    for name, given in _items(labels.dims, "dims"):
        if name not in shapes:
            raise InputError(f"dims names {name!r}, which {model} does not output. Remove it.")
        dims, shape = listed(given, f"dims[{name!r}]"), shapes[name]
        if shape is None or len(dims) != len(shape) or len(set(dims)) < len(dims):
            raise InputError(f"dims[{name!r}] must give one distinct name per axis of {shape}.")
        for dim in dims:
            check_name(dim, f"dims[{name!r}]")
        layout.dims[name] = dims
    for dim, values in _items(labels.coords, "coords"):
        if any(dim in dims for dims in layout.dims.values()):
            add_coordinate(layout, dim, values)
    sizes = {dim: len(values) for dim, values in layout.coords.items()}
    for name, dims in layout.dims.items():
        for dim, size in zip(dims, shapes[name] or [], strict=True):
            if sizes.setdefault(dim, size) != size:
                raise InputError(
                    f"{name} has {size} values along {dim!r}, which has {sizes[dim]} elsewhere. "
                    "Correct coords or dims."
                )
    lend_dims(layout, shapes)


def lend_dims(layout: Layout, shapes: _Shapes) -> None:
    """A variable that takes another's name takes its dims too, if it has the same first axes."""
    for name, (_, label) in layout.places.items():
        shape, lent = shapes.get(name), shapes.get(label) or []
        if shape and label in layout.dims and shape == lent[: len(shape)]:
            layout.dims.setdefault(name, layout.dims[label][: len(shape)])


def _items(given: Mapping[str, Any] | None, option: str) -> list[tuple[str, Any]]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} is a {type(given).__name__}. Give a dictionary, by name.")
    return list((given or {}).items())


def listed(names: Any, option: str) -> list[str]:
    if names is None:
        return []
    found = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in found):
        raise InputError(f"{option} is {names!r}. Give a name, or a list of names.")
    return [str(name) for name in found]
