"""The one place that imports ArviZ, whose 0.23 and 1.x hold results in different types."""

import warnings
from collections.abc import Mapping
from importlib.metadata import version
from types import ModuleType
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.storage.groups import arviz_groups, headline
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
    import xarray

    attributes, groups = headline(record), arviz_groups(record).items()
    return from_datasets(
        {n: xarray.Dataset(g.variables, {**g.coords, **g.levels}, attributes) for n, g in groups}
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
