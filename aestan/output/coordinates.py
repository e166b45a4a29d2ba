"""The user's labels as plain values for the fit's file, with their types noted beside them."""

import datetime
from typing import Any

import numpy as np

from aestan.common.errors import InputError
from aestan.storage.record import Layout


def add_coordinate(layout: Layout, dim: str, labels: Any) -> None:
    """A MultiIndex, which netCDF lacks, gives joined labels and a coordinate for each level."""
    if getattr(labels, "nlevels", 1) == 1:
        layout.coords[dim] = _plain(layout, dim, labels)
        return
    levels = {}
    for at, name in enumerate(labels.names):
        name = f"{dim}_level_{at}" if name is None else str(name)
        levels[name] = _plain(layout, name, labels.get_level_values(at))
    layout.levels[dim] = levels
    layout.coords[dim] = [" ".join(map(str, row)) for row in zip(*levels.values(), strict=True)]


def _plain(layout: Layout, name: str, labels: Any) -> list[Any]:
    try:
        array = np.asarray(labels)
    except ValueError:
        array = np.array(None)
    if array.ndim != 1:
        raise InputError(f"coords[{name!r}] must be one list of labels, or a MultiIndex.")
    if array.dtype == object:
        if all(isinstance(label, datetime.date) for label in array):
            array = np.array([_in_utc(label) for label in array], "datetime64[us]")
        elif all(isinstance(label, datetime.timedelta) for label in array):
            array = array.astype("timedelta64[us]")
        elif all(isinstance(label, int | float | np.number) for label in array):
            array = np.array(array.tolist())
    if array.dtype.kind == "M":
        layout.types[name] = "datetime64[us]"
        return np.datetime_as_string(array, unit="auto").tolist()
    if array.dtype.kind == "m":
        layout.types[name] = (
            "timedelta64[s]" if (array == array.astype("m8[s]")).all() else "m8[us]"
        )
        return array.astype(layout.types[name]).astype(np.int64).tolist()
    return (array if array.dtype.kind in "biuf" else array.astype(str)).tolist()


def _in_utc(moment: datetime.date) -> datetime.date:
    if isinstance(moment, datetime.datetime) and moment.tzinfo:
        return moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return moment
