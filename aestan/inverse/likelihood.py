"""The caller's functions, guarded so that a failed solve rejects a proposal and is counted."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aestan.common.arrays import Array
from aestan.common.errors import InputError


@dataclass
class Tally:
    """How one function has fared."""

    calls: int = 0
    failures: int = 0
    first_failure: str = ""

    def add(self, later: "Tally") -> None:
        self.calls += later.calls
        self.failures += later.failures
        self.first_failure = self.first_failure or later.first_failure


class Guarded:
    """A function of the unknowns that must return `shape`, and may fail."""

    def __init__(
        self, name: str, function: Callable[[Array], ArrayLike] | None, shape: tuple[int, ...] = ()
    ) -> None:
        if not callable(function):
            raise InputError(
                f"{name} is of type {type(function).__name__}. Give a function of the unknowns."
            )
        self.name = name
        self.shape = shape
        self.tally = Tally()
        self.first_error: Exception | None = None
        self._function = function

    def __call__(self, field: Array) -> Array | None:
        """Return None where the function raises, or gives NaN or an infinity that is no zero."""
        self.tally.calls += 1
        try:
            # A function that works in place must not move the chain.
            returned = self._function(field.copy())
        except InputError:
            raise
        except Exception as error:
            self._record(f"raised {type(error).__name__}: {error}", error)
            return None
        value = self._as_numbers(returned)
        usable = np.isfinite(value).all() if self.shape else value < math.inf
        if not usable:
            self._record(f"returned {'NaN' if np.isnan(value).any() else 'infinity'}", None)
            return None
        return value

    def _as_numbers(self, returned: ArrayLike) -> Array:
        value = np.asarray(returned)
        wanted = f"a vector of shape {self.shape}" if self.shape else "one real number"
        if value.dtype.kind not in "fiu":
            raise InputError(f"{self.name} returned {returned!r:.60}. It must return {wanted}.")
        if value.shape != self.shape:
            raise InputError(f"{self.name} returned shape {value.shape}. It must return {wanted}.")
        return value.astype(np.float64)

    def _record(self, failure: str, error: Exception | None) -> None:
        if not self.tally.failures:
            self.tally.first_failure, self.first_error = failure, error
        self.tally.failures += 1


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood, with its gradient where there is one.

    Where a coarse model fails or is zero, its `fallback` answers in its place. Otherwise delayed
    acceptance would never propose a region that the fine model allows.
    """

    function: Guarded
    derivative: Guarded | None = None
    fallback: "Likelihood | None" = None

    def __call__(self, field: Array) -> float:
        value = self.function(field)
        if value is not None and value > -math.inf:
            return float(value)
        return -math.inf if self.fallback is None else self.fallback(field)

    def gradient(self, field: Array) -> Array | None:
        """Return None where there is no gradient, or it fails."""
        return None if self.derivative is None else self.derivative(field)
