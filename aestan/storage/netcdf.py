"""The fit's file. docs/file-format.md describes it; every later release must still read it."""

import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.common.settings import Settings
from aestan.diagnostics.check import Verdict
from aestan.storage.groups import Group, arviz_groups, headline
from aestan.storage.record import Account, Layout, Record

FORMAT_VERSION = 1
_VERSION_KEY = "aestan_format_version"


def to_bytes(record: Record) -> memoryview:
    """Built in memory, since HDF5 does not recover from a write that fails."""
    buffer = io.BytesIO()
    attributes = headline(record) | {_VERSION_KEY: FORMAT_VERSION}
    own = Group({name: (_dims_by_size(values), values) for name, values in record.arrays.items()})
    described = {
        key: asdict(getattr(record, key)) for key in ("settings", "account", "layout", "verdict")
    }
    texts = {key: json.dumps(value) for key, value in described.items()} | {
        "variables": json.dumps(list(record.variables)),
        "observed": json.dumps(list(record.observed)),
        "source": record.source,
        "program": record.program,
    }
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(attributes)
        for name, group in arviz_groups(record).items():
            _write(file.create_group(name), group, attributes)
        _write(file.create_group("aestan"), own, texts)
    return buffer.getbuffer()


def read_record(path: Path) -> Record:
    try:
        opened = path.open("rb")  # HDF5's own opening clashes with ArviZ's hold on the same file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        with opened, h5py.File(opened, "r") as file:
            version = int(np.asarray(file.attrs[_VERSION_KEY]).item())
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, from a newer aestan; this one reads "
                    f"up to version {FORMAT_VERSION}. Upgrade aestan."
                )
            return _read(file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        raise InputError(
            f"{path} is not a fit that aestan wrote, or it is damaged. "
            "Give the file that `aestan fit` saved."
        ) from None


def _dims_by_size(values: Array) -> list[str]:
    """Shared, since netCDF is slow to make dimensions. An array may not use one twice."""
    return [f"size_{n}" + "_" * values.shape[:axis].count(n) for axis, n in enumerate(values.shape)]


def _write(target: Any, group: Group, attributes: dict[str, Any]) -> None:
    target.attrs.update({k: _storable(v) for k, v in attributes.items()})
    sizes = {
        d: n for dims, a in group.variables.values() for d, n in zip(dims, a.shape, strict=True)
    }
    target.dimensions = sizes
    coords = {dim: ([dim], labels) for dim, labels in group.coords.items()}
    for name, (dims, values) in (coords | group.variables).items():
        if values.dtype.kind == "U":
            target.create_variable(name, dims, h5py.string_dtype(), values.astype(object))
        elif values.dtype == bool:
            # netCDF has no booleans; this is how xarray marks them.
            target.create_variable(name, dims, data=values.astype(np.int8)).attrs["dtype"] = "bool"
        else:
            target.create_variable(name, dims, data=values)


def _storable(value: Any) -> Any:
    return value.encode(errors="replace").decode() or " " if isinstance(value, str) else value


def _read(file: Any) -> Record:
    own = file["aestan"]

    def described(key: str) -> Any:
        return json.loads(own.attrs[key])

    layout = Layout(**described("layout"))
    return Record(
        Settings(**described("settings")),
        Account(**described("account")),
        layout,
        own.attrs["source"],
        own.attrs["program"].strip(" "),
        Verdict(**described("verdict")),
        {name: _array(file["/".join(layout.place(name))]) for name in described("variables")},
        _variables(file.get("sample_stats", {})),
        {n: _array(file["observed_data"][layout.place(n)[1]]) for n in described("observed")},
        _variables(own),
    )


def _variables(group: Any) -> dict[str, Array]:
    return {name: _array(dataset) for name, dataset in group.items() if not dataset.is_scale}


def _array(dataset: Any) -> Array:
    values = np.asarray(dataset[()])
    return values.astype(bool) if dataset.attrs.get("dtype") == "bool" else values
