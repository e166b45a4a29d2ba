"""The default autoencoder: it learns the directions where the posterior is no diagonal Gaussian.

Standardise x = (θ − m)/s and h = s·g. For N(m, diag s²) the misfit r = h + x would be zero. The
linear autoencoder V·Vᵀ reconstructs r, and s is learned with it, to minimise the mean of ‖P·r‖²
with P = I − V·Vᵀ.
"""

from dataclasses import dataclass, replace

import numpy as np

from aestan.autoencoder.directions import top_directions
from aestan.autoencoder.network import Training
from aestan.autoencoder.whitening import whitening
from aestan.common.arrays import Array
from aestan.layers import Scale, Stretch, Subspace
from aestan.layers.stack import Stack

_HELD_OUT_SHARE = 0.25
_RIDGE = 1e-3
_LARGEST_UPDATE = 100.0
_SHRINKAGE = 1e-5


@dataclass(frozen=True)
class Presamples:
    """Draws and their gradients, (n, D) each, oldest first."""

    points: Array
    gradients: Array

    def __len__(self) -> int:
        return len(self.points)

    def followed_by(self, later: "Presamples") -> "Presamples":
        return Presamples(
            np.concatenate([self.points, later.points]),
            np.concatenate([self.gradients, later.gradients]),
        )

    def latest(self, share: float) -> "Presamples":
        first = round((1 - share) * len(self))
        return Presamples(self.points[first:], self.gradients[first:])

    def split(self) -> tuple["Presamples", "Presamples"]:
        """Training and held-out parts. The split is in time, so that they share no neighbours."""
        cut = len(self) - max(2, int(_HELD_OUT_SHARE * len(self)))
        return (
            Presamples(self.points[:cut], self.gradients[:cut]),
            Presamples(self.points[cut:], self.gradients[cut:]),
        )

    def behind(self, stack: Stack) -> "Presamples":
        """As the layers before this stack see them."""
        path = stack.path(z := stack.encode(self.points))
        return Presamples(z, path.pull(self.gradients))

    def misfits(self) -> Array:
        """Of each value: zero where they are independent and standard normal."""
        return (self.points + self.gradients).var(axis=0)

    def balanced(self) -> "Presamples":
        """Return the draws centred, with each value in the scale that gives it the least misfit."""
        return Presamples(*self.standardised(balanced_scale(self.points, self.gradients)))

    def standardised(self, scale: Array) -> tuple[Array, Array]:
        """x and h, both centred."""
        return (
            (self.points - self.points.mean(axis=0)) / scale,
            (self.gradients - self.gradients.mean(axis=0)) * scale,
        )


@dataclass(frozen=True)
class Directions:
    """s, and V with its columns in order of falling misfit."""

    scale: Array
    directions: Array

    def first(self, count: int) -> "Directions":
        return Directions(self.scale, self.directions[:, :count])


@dataclass(frozen=True)
class Coordinates:
    """A mean and a scale for each value, and a few orthonormal axes, each with its stretch."""

    mean: Array
    scale: Array
    axes: Array
    stretch: Array

    @property
    def rank(self) -> int:
        return len(self.stretch)

    def keeping(self, chosen: Array) -> "Coordinates":
        return replace(self, axes=self.axes[:, chosen], stretch=self.stretch[chosen])

    def whole(self) -> Stack:
        """All directions, as near to N(0, I) as the pre-samples could tell."""
        stretch = (Stretch(self.axes, self.stretch),) if self.rank else ()
        return Stack((*stretch, Scale(self.mean, self.scale)))

    def subspace(self) -> Subspace:
        return Subspace(0, self.mean, self.scale, self.axes, False)

    def slice(self) -> Stack:
        """The axes alone."""
        return Stack((Scale(np.zeros(self.rank), self.stretch), self.subspace()))


def diagonal(samples: Presamples) -> Coordinates:
    mean, scale = samples.points.mean(axis=0), balanced_scale(samples.points, samples.gradients)
    return Coordinates(mean, scale, np.zeros((len(mean), 0)), np.zeros(0))


def balanced_scale(points: Array, gradients: Array, fallback: Array | float = 1.0) -> Array:
    """(var θ / var g)^¼ over the second last axis, which is the SD itself for a Gaussian."""
    with np.errstate(all="ignore"):
        scale = (points.var(axis=-2) / gradients.var(axis=-2)) ** 0.25
    moved = np.ptp(points, axis=-2) > 0
    return np.where(moved & (scale > 1e-30) & (scale < 1e30), scale, fallback)


def closed_form(
    samples: Presamples, size: int, rounds: int, scale: Array | None = None
) -> Directions:
    """Alternate between the best V for s and the best s for V."""
    if scale is None:
        scale = balanced_scale(samples.points, samples.gradients)
    for remaining in range(rounds, -1, -1):
        x, h = samples.standardised(scale)
        directions = top_directions(x + h, size)
        if not remaining or size == len(scale):
            break
        precision = _residual_precision(x, h, directions)
        if np.abs(np.log(precision)).max() < 0.01:
            break
        scale = scale / np.sqrt(precision)
    return Directions(scale, directions)


def refined(samples: Presamples, size: int) -> Directions:
    """Several rounds, unless held-out draws much prefer none.

    Where V holds a whole parameter that is far from Gaussian, its scale can grow without bound.
    """
    train, held_out = samples.split()
    rough = closed_form(train, size, rounds=0)
    fine = closed_form(train, size, rounds=6)
    before, after = (misfit_in(whitened(found, train).whole(), held_out) for found in (rough, fine))
    return fine if after < 2 * before else rough


def keras_trained(start: Directions, samples: Presamples, seed: int) -> tuple[Directions, Training]:
    """Train on from the closed form, with early stopping on the held-out pre-samples."""
    from aestan.autoencoder import keras_models

    pairs = np.stack(samples.standardised(start.scale), axis=1).astype(np.float32)
    cut = len(samples.split()[0])
    train = np.random.default_rng(seed).permutation(pairs[:cut])
    factors, directions, training = keras_models.train_misfit(start.directions, train, pairs[cut:])
    return Directions(start.scale * factors, np.linalg.qr(directions)[0]), training


def whitened(subspace: Directions, samples: Presamples) -> Coordinates:
    """Solve S·cov(Vᵀh)·S = cov(Vᵀx), whose eigenvectors and values give the axes and stretches."""
    scale, directions = subspace.scale, subspace.directions
    size = directions.shape[1]
    x, h = (part @ directions for part in samples.standardised(scale))
    spread, curvature = (part.T @ part / len(part) + _SHRINKAGE * np.eye(size) for part in (x, h))
    turn, stretch = whitening(spread, curvature, _SHRINKAGE)
    order = np.argsort(-np.abs(np.log(stretch)), kind="stable")
    axes = directions @ turn[:, order]

    drift = samples.gradients.mean(axis=0) * scale
    mean = samples.points.mean(axis=0) + scale * (drift - axes @ (axes.T @ drift))
    return Coordinates(mean, scale, axes, stretch[order])


def misfit_by_size(subspace: Directions, samples: Presamples) -> Array:
    """The mean of ‖P·r‖² with the first 0, 1, ..., d directions in V."""
    misfit = np.add(*samples.standardised(subspace.scale))
    explained = np.cumsum(((misfit @ subspace.directions) ** 2).mean(axis=0))
    return np.maximum((misfit**2).sum(axis=1).mean() - np.concatenate([[0], explained]), 0)


def misfit_in(stack: Stack, samples: Presamples) -> float:
    """The mean of ‖r‖² behind a stack: how far from N(0, I) the posterior is there."""
    return float(samples.behind(stack).misfits().sum())


def validated(coordinates: Coordinates, held_out: Presamples) -> Coordinates:
    """Correct the stretches by new draws: axes from few draws look more extreme than they are.

    Most axes share one factor of shrinkage. Those that stand out from it go by the new draws.
    """
    x, h = (part @ coordinates.axes for part in held_out.standardised(coordinates.scale))
    learned = np.log(coordinates.stretch)
    seen = np.log(balanced_scale(x, h, coordinates.stretch))
    capped = np.clip(learned, -1, 1)  # so that a few long axes do not set the factor for all
    shrunk = learned * np.clip(capped @ seen / max(capped @ learned, 1e-12), 0, 1)
    surprise = seen - shrunk
    noise = 3 * np.median(np.abs(surprise))
    stretch = np.exp(shrunk + surprise - np.clip(surprise, -noise, noise))
    return replace(coordinates, stretch=stretch)


def _residual_precision(x: Array, h: Array, directions: Array) -> Array:
    """The u that minimises ‖P(h + u·x)‖², ridged toward 1, by conjugate gradients."""

    def coupled(rows: Array) -> Array:
        return np.einsum("nd,nd->d", x, rows - (rows @ directions) @ directions.T)

    energy = np.einsum("nd,nd->d", x, x) + 1e-300
    diagonal = energy * (1 + _RIDGE - np.einsum("dk,dk->d", directions, directions))
    change, gap = np.zeros(len(energy)), -coupled(x + h)
    step = gap / diagonal
    size = first_size = gap @ step
    for _ in range(12):
        if size <= 1e-6 * first_size:
            break
        image = coupled(x * step) + _RIDGE * energy * step
        length = size / (step @ image)
        change += length * step
        gap -= length * image
        size, previous = gap @ (gap / diagonal), size
        step = gap / diagonal + size / previous * step
    return np.clip(1 + change, 1 / _LARGEST_UPDATE, _LARGEST_UPDATE)
