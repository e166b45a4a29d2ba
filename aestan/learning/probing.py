"""Probing the posterior by differences of gradients, which see deeper than draws do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aestan.common import meter
from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluate, Evaluation
from aestan.layers.stack import Stack

Measured = tuple[Array, Array, Array]  # at each place: precision, slopes by shared values, gradient

DIFFERENCE = 1e-4  # in SDs
_PER_LAYER = 7e-4  # seconds in NumPy, for a batch of any size


@dataclass(frozen=True)
class Probe:
    """Where to probe. `reaches` is how far to move each gauge, by its index."""

    evaluate: Evaluate
    centre: Array
    spread: Array
    shared: Array
    reaches: dict[int, float]

    @cached_property
    def local(self) -> Array:
        return np.setdiff1d(np.arange(len(self.centre)), self.shared)

    def places(self) -> Array:
        """The centre, then one place below it and one above for each gauge."""
        places = np.tile(self.centre, (1 + 2 * len(self.reaches), 1))
        for number, (gauge, reach) in enumerate(self.reaches.items()):
            places[2 * number + 1 : 2 * number + 3, gauge] += -reach, reach
        return places

    def slopes(self, places: Array, directions: Array) -> tuple[Array, Array]:
        """At each place, the local gradients' slopes along directions in SDs, and their values."""
        steps = np.vstack([DIFFERENCE * directions * self.spread, 0 * self.centre])
        found = self.evaluate(np.concatenate(places[:, None] + steps))[1][:, self.local]
        found = found.reshape(len(places), len(steps), -1)
        return (found[:, :-1] - found[:, -1:]).mT / DIFFERENCE, found[:, -1]


def behind(evaluate: Evaluate, stack: Stack) -> Evaluate:
    """The density as the layers before this stack see it."""

    def seen(points: Array) -> Evaluation:
        meter.add(_PER_LAYER * len(stack.layers) + stack.price() * len(points))
        path = stack.path(points)
        density, gradients = evaluate(path.end)
        return density + path.log_factor, path.pull(gradients)

    return seen if stack else evaluate


def unit_rows(size: int, indices: Array) -> Array:
    rows = np.zeros((len(indices), size))
    rows[np.arange(len(indices)), indices] = 1
    return rows
