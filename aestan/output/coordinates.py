"""The user's labels as plain values for the fit's file, with their types noted beside them."""

import datetime
import re
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.storage.record import Layout

RESERVED = ("chain", "draw")

_NOT_TEXT = re.compile("[\0\ud800-\udfff]")  # to netCDF
_LONGEST_NAME = 255  # bytes


def check_name(name: object, option: str) -> None:
    """Of a dimension or a variable in the file."""
    if (
        not isinstance(name, str)
        or name in ("", ".", *RESERVED)
        or "/" in name
        or _NOT_TEXT.search(name)
        or len(name.encode()) > _LONGEST_NAME
    ):
        raise InputError(f"{option} cannot use the name {name!r:.60}. Choose another.")


def add_coordinate(layout: Layout, dim: str, labels: Any) -> None:
    """A MultiIndex, which netCDF lacks, gives joined labels and a coordinate for each level."""
    for earlier in (dim, *layout.levels.pop(dim, ())):
        layout.types.pop(earlier, None)
    if getattr(labels, "nlevels", 1) == 1:
        layout.coords[dim] = _plain(layout, dim, labels)
        return
    levels = {}
    for at, name in enumerate(labels.names):
        # The file lists the levels with spaces between them.
        name = f"{dim}_level_{at}" if name is None else "_".join(str(name).split())
        check_name(name, f"A level of coords[{dim!r}]")
        if name in levels:
            raise InputError(f"coords[{dim!r}] has two levels named {name!r}. Rename one.")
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
    try:
        plain = _converted(layout, name, array)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"coords[{name!r}] cannot be stored ({error}). Give it as text.") from None
    for label in plain:
        if isinstance(label, str) and _NOT_TEXT.search(label):
            raise InputError(f"coords[{name!r}] has {label!r}, which is not valid text. Change it.")
    return plain


def _converted(layout: Layout, name: str, array: Array) -> list[Any]:
    if array.dtype == object:
        if all(isinstance(label, datetime.date) for label in array):
            array = np.array([_in_utc(label) for label in array], "datetime64[us]")
        elif all(isinstance(label, datetime.timedelta) for label in array):
            array = array.astype("timedelta64[us]")
        elif all(isinstance(label, int | float | np.number) for label in array):
            array = np.array(array.tolist())
    if array.dtype.kind == "M":
        layout.types[name] = "datetime64[us]"
        return list(map(str, np.datetime_as_string(array, unit="auto")))
    if array.dtype.kind == "m":
        layout.types[name] = (
            "timedelta64[s]" if (array == array.astype("m8[s]")).all() else "m8[us]"
        )
        return array.astype(layout.types[name]).astype(np.int64).tolist()
    if array.dtype.kind in "biuf":
        return (array.astype(float) if array.dtype.kind == "f" else array).tolist()
    return [label.decode() if isinstance(label, bytes) else str(label) for label in array]


def _in_utc(moment: datetime.date) -> datetime.date | None:
    if moment != moment:  # pandas's missing date
        return None
    if isinstance(moment, datetime.datetime) and moment.tzinfo:
        return moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return moment
