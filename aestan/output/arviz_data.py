"""The one place that imports ArviZ, whose 0.23 and 1.x hold results in different types."""

import warnings
from collections.abc import Mapping
from importlib.metadata import version
from types import ModuleType
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.storage.groups import Group, arviz_groups, headline
from aestan.storage.record import Record


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # 0.23 announces its successor on import
        import arviz
    return arviz


def from_datasets(datasets: Mapping[str, Any]) -> Any:
    """InferenceData on ArviZ 0.23 and a DataTree on 1.x, from one xarray Dataset per group."""
    if version("arviz").startswith("0."):
        return _arviz().InferenceData(**datasets)
    import xarray

    return xarray.DataTree.from_dict(dict(datasets))


def from_record(record: Record) -> Any:
    return from_labelled({name: (g, headline(record)) for name, g in arviz_groups(record).items()})


def from_labelled(groups: Mapping[str, tuple[Group, Mapping[str, Any]]]) -> Any:
    """Each group comes with its attributes."""
    import xarray

    return from_datasets(
        {
            name: xarray.Dataset(group.variables, {**group.coords, **group.levels}, attributes)
            for name, (group, attributes) in groups.items()
        }
    )


def from_groups(groups: Mapping[str, Mapping[str, Array]], attrs: Mapping[str, Any]) -> Any:
    """The same, from arrays of shape (chain, draw, ...). Every group gets `attrs`."""
    import xarray

    def dataset(arrays: Mapping[str, Array]) -> xarray.Dataset:
        labelled = xarray.Dataset(
            {
                name: (["chain", "draw", *(f"{name}_dim_{i}" for i in range(a.ndim - 2))], a)
                for name, a in arrays.items()
            },
            attrs=dict(attrs),
        )
        return labelled.assign_coords({dim: np.arange(n) for dim, n in labelled.sizes.items()})

    return from_datasets({name: dataset(arrays) for name, arrays in groups.items()})


def pointwise_loo(log_likelihood: Array, efficiency: float) -> tuple[Array, Array]:
    """Each case's elpd and Pareto k, from (chain, draw, case) and the ESS per draw."""
    tree = from_groups({"log_likelihood": {"y": log_likelihood}}, {})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of a high k, which the caller reports
        if version("arviz").startswith("0."):
            found = _arviz().loo(tree, pointwise=True, reff=efficiency, scale="log")
            return np.asarray(found.loo_i), np.asarray(found.pareto_k)
        found = _arviz().loo(tree, pointwise=True, reff=efficiency)
    return np.asarray(found.elpd_i), np.asarray(found.pareto_k)
