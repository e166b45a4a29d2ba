"""A record's draws as ArviZ's groups, for the file and for memory alike."""

from collections import Counter
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aestan import __version__
from aestan.common.arrays import Array, Result
from aestan.storage.record import UNLISTED, Layout, Record

_Arrays = Mapping[str, Array]

APPROXIMATE = (
    "These draws are approximate: they lie on the decoder's surface, so intervals are too narrow, "
    "often by a factor of three. Use --method auto for the posterior."
)
_UNLABELLED = "The labels could not be kept in the file or in ArviZ"
_LEAD = ["chain", "draw"]


@dataclass
class Group:
    variables: dict[str, tuple[list[str], Array]] = field(default_factory=dict)
    coords: dict[str, Array] = field(default_factory=dict)
    levels: dict[str, tuple[list[str], Array]] = field(default_factory=dict)  # further labels


class LabelClash(ValueError):
    """Labels that netCDF and xarray cannot hold together."""


def arviz_groups(record: Record) -> dict[str, Group]:
    return grouped(record.layout, record.variables, record.stats, record.observed)


def grouped(
    layout: Layout, variables: _Arrays, stats: _Arrays, observed: _Arrays
) -> dict[str, Group]:
    groups = dict[str, Group]()

    def typed(name: str, labels: Any) -> Array:
        return np.asarray(labels, layout.types.get(name))

    def add(
        group_name: str, name: str, values: Array, lead: list[str], own: list[str] | None
    ) -> None:
        group = groups.setdefault(group_name, Group())
        dims = lead + (own or _default_dims(name, values.ndim - len(lead)))
        if name in group.variables:
            raise LabelClash(f"{group_name} would have two variables named {name!r}")
        group.variables[name] = (dims, values)
        for dim, size in zip(dims, values.shape, strict=True):
            labels = typed(dim, layout.coords[dim]) if dim in layout.coords else np.arange(size)
            if (other := len(group.coords.setdefault(dim, labels))) != size:
                raise LabelClash(f"{name} has {size} values along {dim!r}, and others have {other}")
            for level, further in layout.levels.get(dim, {}).items():
                group.levels[level] = [dim], typed(level, further)

    for name, values in variables.items():
        group, stored = layout.place(name)
        add(group, stored, values, _LEAD, layout.dims.get(name))
    group, stored = layout.place("log_lik")
    if "log_lik" in variables and group != UNLISTED and "log_likelihood" not in groups:
        # Where az.loo looks.
        add("log_likelihood", stored, variables["log_lik"], _LEAD, layout.dims.get("log_lik"))
    for name, values in stats.items():
        add("sample_stats", name, values, _LEAD, None)
    for name, values in observed.items():
        add("observed_data", layout.place(name)[1], values, [], layout.dims.get(name))
    for group_name, own in groups.items():
        for name, count in Counter([*own.variables, *own.coords, *own.levels]).items():
            if count > 1:
                raise LabelClash(f"in {group_name}, {name!r} would name a dimension and a variable")
    return groups


def despite_labels(record: Record, convert: Callable[[Record], Result]) -> Result:
    """If `convert` fails, it gets the record without its labels, which then gains a warning."""
    try:
        return convert(record)
    except MemoryError:
        raise
    except Exception as error:  # the libraries raise many kinds, and none may cost the draws
        if (layout := _unlabelled(record)) == record.layout:
            raise
        cautions = record.verdict.warnings
        if not any(text.startswith(_UNLABELLED) for text in cautions):
            cautions.append(f"{_UNLABELLED} ({error}). The draws are whole, under Stan's names.")
    return convert(replace(record, layout=layout))


def _unlabelled(record: Record) -> Layout:
    """Each variable in its group, and under its own name unless a dimension has that."""
    layout, arrays = Layout(dropped=record.layout.dropped), record.variables | record.observed
    axes = {*_LEAD, *(dim for name, a in arrays.items() for dim in _default_dims(name, a.ndim))}
    for name in arrays:
        group, stored = record.layout.place(name)[0], free_name(name, axes, arrays)
        if [group, stored] != layout.place(name):
            layout.places[name] = [group, stored]
    return layout


def free_name(name: str, axes: Container[str], variables: Container[str]) -> str:
    """With underscores added, if a dimension has the name."""
    stored = name
    while stored in axes or (stored != name and stored in variables):
        stored += "_"
    return stored


def _default_dims(name: str, count: int) -> list[str]:
    return [f"{name}_dim_{axis}" for axis in range(count)]


def headline(record: Record) -> dict[str, Any]:
    """The attributes of every group: what a reader without aestan must still be told."""
    account = record.account
    attributes = {
        "inference_library": "aestan",
        "inference_library_version": __version__,
        "engine": account.engine_description,
        "method": record.plan.method,
        "latent_size": record.plan.size,
        "seed": record.settings.seed,
        "approximate": int(record.settings.approximate),
        "complete": int(record.is_complete),
        "check_passed": int(account.complete and not record.verdict.failures),
    }
    if warnings := [APPROXIMATE] * record.settings.approximate + record.verdict.failures:
        attributes["warning"] = " ".join(warnings)
    return attributes
