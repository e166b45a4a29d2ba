"""The fit's file as netCDF: ArviZ's groups, and one of our own that `schema` fills."""

import io
import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from aestan.common.arrays import Array, Result
from aestan.common.errors import AestanWarning, InputError
from aestan.storage import seal
from aestan.storage.files import output_path
from aestan.storage.groups import Group, arviz_groups, despite_labels, headline
from aestan.storage.migration import from_format_1
from aestan.storage.record import Record
from aestan.storage.schema import DESCRIBED, FORMAT_VERSION, restored, stored

_VERSION_KEY = "aestan_format_version"
_SEAL_KEY = "aestan_checksum"
_TIME_MARKS = {
    "M": {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"},
    "m": {"units": "microseconds", "dtype": "timedelta64[us]"},
}


def to_bytes(record: Record) -> memoryview:
    """If its labels cannot be stored, the file does without them, and the record gets a warning."""
    return despite_labels(record, _to_bytes)


def _to_bytes(record: Record) -> memoryview:
    attributes = headline(record) | {_VERSION_KEY: FORMAT_VERSION}
    described, arrays = stored(record)
    texts = {key: json.dumps(value) for key, value in described.items()} | {
        "variables": json.dumps(list(record.variables)),
        "observed": json.dumps(list(record.observed)),
        "source": record.source,
        "program": record.program,
    }
    groups = {name: (group, attributes) for name, group in arviz_groups(record).items()}
    return netcdf_bytes(attributes, groups | {"aestan": (private_group(arrays), texts)})


def netcdf_bytes(
    attributes: dict[str, Any], groups: dict[str, tuple[Group, dict[str, Any]]]
) -> memoryview:
    """Each group has its attributes. In memory, since HDF5 does not recover from a failed write."""
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        _write_group(file, Group(), attributes | {_SEAL_KEY: "crc32"})
        for name, (group, own) in groups.items():
            _write_group(file.create_group(name), group, own)
    return seal.sealed(buffer)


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
        with opened:
            if (condition := seal.condition(opened)) == "damaged":
                raise InputError(f"{path} is damaged: its checksum has changed. {_remedy(path)}")
            with h5py.File(opened, "r") as file:
                version = int(np.asarray(file.attrs[key]).item())
                if version > newest:
                    raise InputError(
                        f"{path} has format version {version}, from a newer aestan; this one reads "
                        f"up to version {newest}. Upgrade aestan."
                    )
                result, was_sealed = read(file, version), _SEAL_KEY in file.attrs
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError):
        raise InputError(f"{path} {wrong}") from None
    if was_sealed and condition == "unsealed":
        message = f"Another program has changed {path}, so it could not be checked for damage."
        warnings.warn(message, AestanWarning, stacklevel=2)
    return result


def _remedy(path: Path) -> str:
    if path != (output := output_path(path)) and output.exists():
        return f"Delete this checkpoint, to go back to {output}."
    return "Restore it from a copy, or sample again."


def private_group(arrays: dict[str, Array]) -> Group:
    return Group({name: (_dims_by_size(values), values) for name, values in arrays.items()})


def _dims_by_size(values: Array) -> list[str]:
    """Shared, since netCDF is slow to make dimensions. An array may not use one twice."""
    return [f"size_{n}" + "_" * values.shape[:axis].count(n) for axis, n in enumerate(values.shape)]


def _write_group(target: Any, group: Group, attributes: dict[str, Any]) -> None:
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
    if not isinstance(value, str):
        return value
    return value.encode(errors="replace").decode().replace("\0", " ") or " "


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
