"""Turning what a file or a caller gave into a float array, or saying why not."""

import numbers
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from aestan.common.arrays import Array

_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.I)


class BadValue(Exception):
    """The message completes a sentence that starts with the variable's name."""


@dataclass(frozen=True)
class Unusable:
    """Something that is no Stan data. It is an error only if the program asks for it."""

    what: str
    codes: Any = None  # of an R factor, which can serve as integers but not as reals


def as_numbers(value: Any) -> Array:
    """A float or complex array."""
    if isinstance(value, Unusable) and value.codes is not None:
        raise BadValue(
            f"is {value.what}, but is not declared as int, so Stan would take the codes of its "
            "levels for values. Convert it with as.numeric(as.character(...)), or with "
            "as.integer(...) if you mean the codes."
        )
    if isinstance(value, Unusable):
        raise BadValue(f"is {value.what}, which Stan cannot take. Convert it to plain numbers.")
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.array(None), value.data)
    if hasattr(value, "toarray"):
        value = value.toarray()
    if hasattr(value, "isna"):
        value = _from_pandas(value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise BadValue("has rows of different lengths. Stan takes rectangular arrays.") from None
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    if array.dtype.kind == "c":
        return array
    if array.dtype.kind not in "OUS" or array.ndim > 32:
        raise BadValue(f"holds values of type {array.dtype}. Convert them to plain numbers.")
    mixed = np.asarray(value, dtype=object)
    flat = [_as_number(item, at, mixed.shape) for at, item in enumerate(mixed.flat)]
    return np.array(flat).reshape(mixed.shape)


def place(at: int, shape: tuple[int, ...]) -> str:
    """A flat index as Stan would write it, such as ' at [2, 1]'."""
    return f" at {[int(i) + 1 for i in np.unravel_index(at, shape)]}" if shape else ""


def _from_pandas(value: Any) -> Any:
    """Gaps as None, since pandas would give NaN, which is a number to Stan.

    Only in a column of NumPy's own type is NaN that number.
    """
    types = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    has_own_gaps = np.array([not isinstance(kind, np.dtype) for kind in types], dtype=bool)
    if not has_own_gaps.any():
        return value
    is_gap = np.asarray(value.isna()) & has_own_gaps
    return np.where(is_gap, np.array(None), np.asarray(value.astype(object)))


def _as_number(item: Any, at: int, shape: tuple[int, ...]) -> float | complex:
    if isinstance(item, numbers.Real | Decimal | np.bool_) and not isinstance(item, np.timedelta64):
        try:
            return float(item)
        except OverflowError:
            raise BadValue(f"is too large for a real{place(at, shape)}. Rescale it.") from None
    if isinstance(item, complex):
        return item
    if isinstance(item, str) and _NOT_FINITE.fullmatch(item.strip()):
        return float(item)
    if item is None or str(item) in ("NA", "<NA>", "NaT"):
        raise BadValue(
            f"has a missing value{place(at, shape)}. Stan has no missing data: "
            "drop that case, or model the value as a parameter."
        )
    raise BadValue(f"holds {item!r:.40}{place(at, shape)}. Write a plain number there.")
