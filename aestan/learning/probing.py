"""Probing the posterior by differences of gradients, which see deeper than draws do."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aestan.common import meter
from aestan.common.arrays import Array, generator
from aestan.diagnostics.densities import Evaluate, Evaluation
from aestan.layers.stack import Stack

Measured = tuple[Array, Array, Array]  # at each place: precision, slopes by shared values, gradient
Product = Callable[[Array], Array]  # of rows with a symmetric matrix

DIFFERENCE = 1e-4  # in SDs
_FRESH = 1e-8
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

    def padded(self, own: Array) -> Array:
        """Return these vectors of the local values, with zeros in the places of the shared ones."""
        vectors = np.zeros((*own.shape[:-1], len(self.centre)))
        vectors[..., self.local] = own
        return vectors

    def places(self) -> Array:
        """The centre, then one place below it and one above for each gauge."""
        places = np.tile(self.centre, (1 + 2 * len(self.reaches), 1))
        for number, (gauge, reach) in enumerate(self.reaches.items()):
            places[2 * number + 1 : 2 * number + 3, gauge] += -reach, reach
        return places

    def slopes(self, places: Array, directions: Array) -> tuple[Array, Array]:
        """Return the local gradients' slopes along directions in SDs, and their values.

        The slopes have the shape (places, local values, directions).
        """
        slopes, gradients = hessian_times(self.evaluate, places, directions * self.spread)
        return slopes[..., self.local].mT, gradients[:, self.local]


def hessian_times(
    evaluate: Evaluate, points: Array, moves: Array, gradients: Array | None = None
) -> tuple[Array, Array]:
    """Return the log density's Hessian at each point times each move, and the gradients there.

    The products are forward differences, of the shape (points, moves, values). A move should be
    about one SD long. Known `gradients` at the points are not evaluated again.
    """
    steps = DIFFERENCE * moves
    if gradients is None:
        steps = np.vstack([steps, np.zeros(points.shape[1])])
    found = evaluate(np.concatenate(points[:, None] + steps))[1].reshape(len(points), *steps.shape)
    if gradients is None:
        gradients = found[:, -1]
    return (found[:, : len(moves)] - gradients[:, None]) / DIFFERENCE, gradients


def ritz_pairs(times: Product, size: int, count: int, block: int) -> tuple[Array, Array]:
    """Return eigenvalues in order, and their vectors as rows, by the block Lanczos method.

    They are those of a matrix of this `size`, within a Krylov space of `count` directions.
    """
    basis, images = np.empty((2, count, size))
    rng = generator(0, "lanczos")
    fresh = rng.standard_normal((block, size))
    for done in range(0, count, block):
        for _ in range(2):  # once leaves rounding errors where the space is nearly spent
            fresh = np.linalg.qr((fresh - fresh @ basis[:done].T @ basis[:done]).T)[0].T
        own = slice(done, done + block)
        basis[own], images[own] = fresh, times(fresh)
        # A multiple of I gives nothing new, so a little noise keeps the space growing.
        fresh = images[own] + _FRESH * rng.standard_normal(fresh.shape)
    values, vectors = np.linalg.eigh(basis @ images.T)
    return values, vectors.T @ basis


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
