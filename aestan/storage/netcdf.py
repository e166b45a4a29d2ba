"""The fit's file as netCDF: ArviZ's groups, and one of our own that `schema` fills."""

import io
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from aestan.common.arrays import Array, Result
from aestan.common.errors import InputError
from aestan.storage.groups import Group, arviz_groups, headline
from aestan.storage.migration import from_format_1
from aestan.storage.record import Record
from aestan.storage.schema import DESCRIBED, FORMAT_VERSION, restored, stored

_VERSION_KEY = "aestan_format_version"
_TIME_MARKS = {
    "M": {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"},
    "m": {"units": "microseconds", "dtype": "timedelta64[us]"},
}


def to_bytes(record: Record) -> memoryview:
    """Built in memory, since HDF5 does not recover from a write that fails."""
    buffer = io.BytesIO()
    attributes = headline(record) | {_VERSION_KEY: FORMAT_VERSION}
    described, arrays = stored(record)
    texts = {key: json.dumps(value) for key, value in described.items()} | {
        "variables": json.dumps(list(record.variables)),
        "observed": json.dumps(list(record.observed)),
        "source": record.source,
        "program": record.program,
    }
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(attributes)
        for name, group in arviz_groups(record).items():
            write_group(file.create_group(name), group, attributes)
        write_group(file.create_group("aestan"), private_group(arrays), texts)
    return buffer.getbuffer()


def is_netcdf(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(4) == b"\x89HDF"
    except OSError:
        return False


def read_record(path: Path) -> Record:
    wrong = (
        "is not a fit that aestan wrote, or it is damaged. Give the file that `aestan fit` saved."
    )
    return read_versioned(path, _VERSION_KEY, FORMAT_VERSION, _read, wrong)


def read_versioned(
    path: Path, key: str, newest: int, read: Callable[[Any, int], Result], wrong: str
) -> Result:
    """What `read` makes of the open file and its version. `wrong` is said of any other file."""
    try:
        opened = path.open("rb")  # HDF5's own opening clashes with ArviZ's hold on the same file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        with opened, h5py.File(opened, "r") as file:
            version = int(np.asarray(file.attrs[key]).item())
            if version > newest:
                raise InputError(
                    f"{path} has format version {version}, from a newer aestan; this one reads "
                    f"up to version {newest}. Upgrade aestan."
                )
            return read(file, version)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        raise InputError(f"{path} {wrong}") from None


def private_group(arrays: dict[str, Array]) -> Group:
    return Group({name: (_dims_by_size(values), values) for name, values in arrays.items()})


def _dims_by_size(values: Array) -> list[str]:
    """Shared, since netCDF is slow to make dimensions. An array may not use one twice."""
    return [f"size_{n}" + "_" * values.shape[:axis].count(n) for axis, n in enumerate(values.shape)]


def write_group(target: Any, group: Group, attributes: dict[str, Any]) -> None:
    target.attrs.update({k: _storable(v) for k, v in attributes.items()})
    sizes = {
        d: n for dims, a in group.variables.values() for d, n in zip(dims, a.shape, strict=True)
    }
    target.dimensions = sizes
    coords = {dim: ([dim], labels) for dim, labels in group.coords.items()}
    for name, (dims, values) in (coords | group.levels | group.variables).items():
        if values.dtype.kind == "U":
            target.create_variable(name, dims, h5py.string_dtype(), values.astype(object))
        elif values.dtype == bool:
            # netCDF has no booleans; this is how xarray marks them.
            target.create_variable(name, dims, data=values.astype(np.int8)).attrs["dtype"] = "bool"
        elif values.dtype.kind in "mM":
            counts = values.astype(f"{values.dtype.kind}8[us]").astype(np.int64)
            marks = _TIME_MARKS[values.dtype.kind]
            target.create_variable(name, dims, data=counts).attrs.update(marks)
        else:
            target.create_variable(name, dims, data=values)
    if group.levels:
        target.attrs["coordinates"] = " ".join(group.levels)


def _storable(value: Any) -> Any:
    return value.encode(errors="replace").decode() or " " if isinstance(value, str) else value


def _read(file: Any, version: int) -> Record:
    own = file["aestan"]
    described = {key: json.loads(own.attrs[key]) for key in DESCRIBED if key in own.attrs}
    arrays, stats = read_variables(own), read_variables(file.get("sample_stats", {}))
    if version == 1:
        described, arrays, stats = from_format_1(described, arrays, stats)
    record = restored(described, arrays, own.attrs["source"])
    place, (names, observed) = (
        record.layout.place,
        (json.loads(own.attrs[k]) for k in ("variables", "observed")),
    )
    return replace(
        record,
        program=own.attrs["program"].strip(" "),
        variables={name: _array(file["/".join(place(name))]) for name in names},
        stats=stats,
        observed={name: _array(file["observed_data"][place(name)[1]]) for name in observed},
    )


def read_variables(group: Any) -> dict[str, Array]:
    return {name: _array(dataset) for name, dataset in group.items() if not dataset.is_scale}


def _array(dataset: Any) -> Array:
    values = np.asarray(dataset[()])
    return values.astype(bool) if dataset.attrs.get("dtype") == "bool" else values
