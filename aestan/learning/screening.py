"""Whether a slice with Gaussian noise around it can be corrected to the posterior."""

from functools import cached_property

import numpy as np

from aestan.autoencoder.misfit import Coordinates, Presamples
from aestan.common.arrays import Array, generator
from aestan.layers.stack import Stack
from aestan.sampling.target import Target

_CHECKED_DRAWS = 200
_FAR = 8.0  # SDs, where a Gaussian's log density is −32
_SUSPECT = -16.0
_TAIL = np.array([4.0, 5, 6, 8, 11, 16, 25, 40, 70, 120, 300, 1000])
_AT_ONCE = 250
_WIDTHS, _WIDE_DRAWS = np.array([1.5, 2.2, 3.3, 5, 8]), 100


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
        """The most mass beyond 4 SDs off the slice, along one parameter's direction or several.

        A tail that holds 1% is missed by the pre-samples, and by every proposal and its weight.
        """
        size, layer = len(coordinates.mean), coordinates.subspace()
        centre, most, heavy = self._density(coordinates.mean[None]), 0.0, []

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
                heavy.append(suspects)
        if heavy:
            most = max(most, self._far_together(coordinates, np.vstack(heavy), float(centre[0])))
        return most / (1 + most)

    def _far_together(self, coordinates: Coordinates, directions: Array, centre: float) -> float:
        """The mass far out in the span of some directions, by importance sampling.

        Values that share a wide part of a mixture hold little of it along any one of them.
        """
        _, sizes, axes = np.linalg.svd(directions, full_matrices=False)
        axes = axes[sizes > 1e-6 * sizes[0]]
        count, widths = len(axes), np.repeat(_WIDTHS, _WIDE_DRAWS)
        noise = generator(0, "tails").standard_normal((len(widths), count)) * widths[:, None]
        squares = np.vecdot(noise, noise)
        by_width = -squares[:, None] / (2 * _WIDTHS**2) - count * np.log(_WIDTHS)
        proposal = np.logaddexp.reduce(by_width, axis=1) - np.log(len(_WIDTHS))
        height = self._density(coordinates.mean + coordinates.scale * (noise @ axes)) - centre
        weights = np.exp(np.minimum(np.nan_to_num(height, nan=-np.inf) - proposal, 50))
        # A Gaussian's radius has an SD of about √½.
        return float((weights * (np.sqrt(squares) > np.sqrt(count) + _TAIL[0] / np.sqrt(2))).mean())

    @cached_property
    def _at_points(self) -> Array:
        return self._density(self._points)

    def _density(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            path = self._later.path(points)
        return self._target.probe(path.end, gradients=False)[0] + path.log_factor
