"""Checks on the options that callers pass."""

from collections.abc import Collection
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from aestan.common.arrays import Array
from aestan.common.errors import InputError


def require_integer(name: str, value: object, *, minimum: int) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {minimum}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse anything outside `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose from: {', '.join(choices)}.")


def finite_array(name: str, values: ArrayLike) -> Array:
    """Convert to floats, and refuse NaN and infinity."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be a dense array of numbers: {error}") from error
    if not np.isfinite(array).all():
        raise InputError(f"The {name} holds NaN or infinite values. Give finite numbers.")
    return array
