"""Data as the JSON that both engines read. It is encoded once, however many programs use it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import orjson


@dataclass(frozen=True)
class Payload:
    origin: str
    members: tuple[bytes, ...] = ()
    rows: int = 0  # of its longest array
    size: int = 0  # of all its arrays together

    def plus(self, values: Mapping[str, Any]) -> "Payload":
        arrays = [value for value in values.values() if isinstance(value, np.ndarray)]
        rows = max((len(array) for array in arrays if array.ndim), default=0)
        size = self.size + sum(array.size for array in arrays)
        return Payload(self.origin, (*self.members, _members(values)), max(self.rows, rows), size)

    def without_last(self) -> tuple["Payload", "Payload"]:
        """Take apart what `plus` last joined."""
        return replace(self, members=self.members[:-1]), Payload(self.origin, self.members[-1:])

    def json(self) -> bytes:
        pieces = [piece for member in self.members if member for piece in (b",", member)]
        return b"".join([b"{", *pieces[1:], b"}"])


def fingerprint(value: Any) -> str:
    """A hash of conformed data: of the numbers, not of how they were written."""
    if isinstance(value, Mapping):
        content = repr([(key, fingerprint(item)) for key, item in value.items()]).encode()
    elif isinstance(value, list):
        content = repr([fingerprint(item) for item in value]).encode()
    else:
        numbers = np.where(np.isnan(value), np.nan, value + 0.0).astype("<f8")
        content = repr(numbers.shape).encode() + numbers.tobytes()
    return hashlib.sha256(content).hexdigest()


def _members(values: Mapping[str, Any]) -> bytes:
    return b",".join(orjson.dumps(key) + b":" + _encode(item) for key, item in values.items())


def _encode(value: Any) -> bytes:
    if isinstance(value, Mapping):
        return b"{" + _members(value) + b"}"
    if isinstance(value, list):
        return b"[" + b",".join(map(_encode, value)) + b"]"
    array = np.asarray(value, order="C")
    if array.ndim and array.size and np.isfinite(array).all():
        return orjson.dumps(array, option=orjson.OPT_SERIALIZE_NUMPY)
    return json.dumps(array.tolist()).encode()  # orjson would write NaN and infinity as null
