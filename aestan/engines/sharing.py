"""Which gradients go to a cluster. The results are the same, so a clock may choose."""

import time
from collections.abc import Callable
from functools import cached_property

from aestan.common.arrays import Array
from aestan.engines.base import ChainDied, Model
from aestan.engines.cluster import ClusterModel

_ROUND_TRIP = 0.2  # seconds, with the first task's share of loading the model
_PER_NUMBER = 2e-7  # seconds to send one, and get its gradient back


class SharedModel:
    """A local model, whose slow batches go to a cluster for as long as that can run them."""

    def __init__(self, local: Model, shipped: Callable[[], ClusterModel]) -> None:
        self._local, self._shipped = local, shipped
        self._row_seconds, self._has_failed = 0.0, False

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        is_slow = len(points) * self._row_seconds > _ROUND_TRIP + _PER_NUMBER * points.size
        if is_slow and not self._has_failed:
            try:
                return self._remote.log_density(points, gradients=gradients)
            except ChainDied:
                self._has_failed = True
        began = time.perf_counter()
        found = self._local.log_density(points, gradients=gradients)
        self._row_seconds = (time.perf_counter() - began) / max(len(points), 1)
        return found

    @cached_property
    def _remote(self) -> ClusterModel:
        return self._shipped()
