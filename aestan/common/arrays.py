"""The array type of the package, random streams, and work spread over the cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

Item = TypeVar("Item")
Result = TypeVar("Result")

_core_limits: list[int] = []


def generator(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """A stream for one purpose, which no `default_rng(n)` behind a user's simulated data shares."""
    return np.random.default_rng([seed, number, *f"aestan {purpose}".encode()])


def cores() -> int:
    """The cores that this process may use, which on a shared machine is not all of them."""
    if hasattr(os, "sched_getaffinity"):
        return min([len(os.sched_getaffinity(0)), *_core_limits])
    return min([os.cpu_count() or 1, *_core_limits])


@contextmanager
def at_most(count: int | None) -> Iterator[None]:
    """Limit `cores`. It holds for the whole process, since a fit's work runs on several threads."""
    if count:
        _core_limits.append(count)
    try:
        yield
    finally:
        if count:
            _core_limits.remove(count)


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map in order over the cores. After an error or Ctrl-C, no further item starts."""
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
