"""A record's draws as ArviZ's groups, for the file and for memory alike."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aestan import __version__
from aestan.common.arrays import Array
from aestan.storage.record import Record

APPROXIMATE = (
    "These draws are approximate: they lie on the decoder's surface, so intervals are too narrow, "
    "often by a factor of three. Use --method auto for the posterior."
)


@dataclass
class Group:
    variables: dict[str, tuple[list[str], Array]] = field(default_factory=dict)
    coords: dict[str, Array] = field(default_factory=dict)
    levels: dict[str, tuple[list[str], Array]] = field(default_factory=dict)  # further labels


def arviz_groups(record: Record) -> dict[str, Group]:
    layout, groups = record.layout, dict[str, Group]()

    def typed(name: str, labels: Any) -> Array:
        return np.asarray(labels, layout.types.get(name))

    def add(
        group_name: str, name: str, values: Array, lead: list[str], own: list[str] | None
    ) -> None:
        group = groups.setdefault(group_name, Group())
        dims = lead + (own or [f"{name}_dim_{i}" for i in range(values.ndim - len(lead))])
        group.variables[name] = (dims, values)
        for dim, size in zip(dims, values.shape, strict=True):
            group.coords[dim] = typed(dim, layout.coords.get(dim, np.arange(size)))
            for level, labels in layout.levels.get(dim, {}).items():
                group.levels[level] = [dim], typed(level, labels)

    for name, values in record.variables.items():
        group, stored = layout.place(name)
        add(group, stored, values, ["chain", "draw"], layout.dims.get(name))
    if "log_lik" in record.shown and "log_likelihood" not in groups:  # where az.loo looks
        values, dims = record.variables["log_lik"], layout.dims.get("log_lik")
        add("log_likelihood", "log_lik", values, ["chain", "draw"], dims)
    for name, values in record.stats.items():
        add("sample_stats", name, values, ["chain", "draw"], None)
    for name, values in record.observed.items():
        add("observed_data", layout.place(name)[1], values, [], layout.dims.get(name))
    return groups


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
        "complete": int(account.complete),
        "check_passed": int(account.complete and not record.verdict.failures),
    }
    if warnings := [APPROXIMATE] * record.settings.approximate + record.verdict.failures:
        attributes["warning"] = " ".join(warnings)
    return attributes
