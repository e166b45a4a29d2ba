"""Nested dataclasses as values for JSON, with their arrays apart. No file can name other code."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from aestan.common.arrays import Array

# By its name in a file: the class, and the file's names for its fields, in order.
Classes = Mapping[str, tuple[type, str]]


def written(value: Any, classes: Classes, arrays: dict[str, Array], path: str) -> Any:
    """Each array is added to `arrays`, under its path."""
    if isinstance(value, np.ndarray):
        arrays[path.removeprefix("state.")] = value
        return {"array": path.removeprefix("state.")}
    if isinstance(value, tuple):
        items = enumerate(value)
        return {"items": [written(item, classes, arrays, f"{path}.{n}") for n, item in items]}
    for kind, (own, names) in classes.items():
        if type(value) is own and is_dataclass(value):
            pairs = zip(names.split(), fields(value), strict=True)
            return {"kind": kind} | {
                n: written(getattr(value, f.name), classes, arrays, f"{path}.{n}") for n, f in pairs
            }
    return value.item() if isinstance(value, np.generic) else value


def read(value: Any, classes: Classes, arrays: Mapping[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "items" in value:
        return tuple(read(item, classes, arrays) for item in value["items"])
    kind, names = classes[value["kind"]]
    return kind(*(read(value[name], classes, arrays) for name in names.split() if name in value))
