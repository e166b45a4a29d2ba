"""Whether a slice with Gaussian noise around it can be corrected to the posterior."""

from functools import cached_property

import numpy as np

from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.common.arrays import Array
from aestan.layers.stack import Stack
from aestan.sampling.target import Target

_CHECKED_DRAWS = 200
_FAR = 8.0  # SDs, where a Gaussian's log density is −32
_SUSPECT = -16.0
_TAIL = np.array([4.0, 5, 6, 8, 11, 16, 25, 40, 70, 120, 300, 1000])
_AT_ONCE = 250


class Screen:
    """Densities are those behind the `later` layers, where `samples` and the slice are too."""

    def __init__(self, target: Target, later: Stack, samples: Presamples) -> None:
        self._target, self._later = target, later
        self._points = samples.points[-_CHECKED_DRAWS:]

    def log_weights(self, coordinates: Coordinates) -> Array:
        """At the pre-samples, which show mass that a proposal would never visit."""
        standardised = (self._points - coordinates.mean) / coordinates.scale
        noise = coordinates.subspace().outside(standardised)
        on_slice = self._density(self._points - coordinates.scale * noise)
        return self._at_points - on_slice + np.vecdot(noise, noise) / 2

    def unreached(self, coordinates: Coordinates) -> float:
        """The most mass beyond 4 SDs along any parameter's direction, off the slice.

        A tail that holds 1% is missed by the pre-samples, and by every proposal and its weight.
        """
        size, layer = len(coordinates.mean), coordinates.subspace()
        centre, most = self._density(coordinates.mean[None]), 0.0

        def along(directions: Array, distance: float) -> Array:
            points = coordinates.mean + distance * coordinates.scale * directions
            return np.nan_to_num(self._density(points) - centre, nan=-np.inf, neginf=-1e9)

        for first in range(0, size, _AT_ONCE):
            directions = layer.outside(np.eye(min(_AT_ONCE, size - first), size, first))
            lengths = np.linalg.norm(directions, axis=1)
            directions = directions[lengths > 0.1] / lengths[lengths > 0.1, None]
            directions = np.vstack([directions, -directions])
            if len(directions) and len(suspects := directions[along(directions, _FAR) > _SUSPECT]):
                heights = np.array([along(suspects, distance) for distance in _TAIL])
                between = np.exp(np.minimum(heights[1:] + heights[:-1], 0) / 2)
                most = max(most, float((np.diff(_TAIL) @ between).max()) / np.sqrt(2 * np.pi))
        return most / (1 + most)

    @cached_property
    def _at_points(self) -> Array:
        return self._density(self._points)

    def _density(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            path = self._later.path(points)
        return self._target.probe(path.end, gradients=False)[0] + path.log_factor
