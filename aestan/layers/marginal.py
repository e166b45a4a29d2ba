"""The part of a triangular layer that gives the shared values their own distribution."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array

_NEWTON_STEPS = 60


@dataclass(frozen=True)
class Marginal:
    """t = offset + slope·w + Σ bends·softplus(sharpness·w − knots), where w = shift + root·z.

    Each row's bends keep its slope positive, so the map is monotone. It can give a scale near zero
    the long tail on one side of its logarithm and the wall on the other.
    """

    shift: Array
    root: Array
    offset: Array
    slope: Array
    bends: Array
    sharpness: Array
    knots: Array

    def mixed(self, z: Array) -> Array:
        return self.shift + z @ self.root.T

    def unmixed(self, w: Array) -> Array:
        return (w - self.shift) @ np.linalg.inv(self.root).T

    def hinges(self, w: Array) -> tuple[Array, Array]:
        """Each with one more axis: their values, and their slopes."""
        angles = self.sharpness * w[..., None] - self.knots
        hinges = np.logaddexp(0, angles)
        return hinges, self.sharpness * np.exp(angles - hinges)

    def bent(self, w: Array) -> tuple[Array, Array, Array]:
        """t, and its first two derivatives."""
        hinges, rises = self.hinges(w)
        return (
            self.offset + self.slope * w + np.vecdot(hinges, self.bends),
            self.slope + np.vecdot(rises, self.bends),
            np.vecdot(rises * (self.sharpness - rises), self.bends),
        )

    def straightened(self, t: Array) -> Array:
        """w, by Newton's method within a bracket."""
        least = self.slope + (self.sharpness * self.bends).cumsum(axis=1).min(axis=1, initial=0)
        w = np.zeros(t.shape)
        high = np.abs(t - self.bent(w)[0]) / least
        low = -high
        for _ in range(_NEWTON_STEPS):
            value, slope, _ = self.bent(w)
            step = (t - value) / slope
            low, high = np.where(step > 0, w, low), np.where(step < 0, w, high)
            w = np.where((low <= w + step) & (w + step <= high), w + step, (low + high) / 2)
            if not (np.abs(step) > 1e-9).any():
                break
        return w

    def weights(self) -> dict[str, Array]:
        own = {"shift": self.shift, "root": self.root, "origin": self.offset, "slope": self.slope}
        knots = np.tile(self.knots, (len(self.shift), 1))
        return own | {"bends": self.bends, "sharpness": self.sharpness, "knots": knots}
