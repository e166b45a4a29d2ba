"""Whether two programs have the same density, and whether a density has its own gradient."""

from collections.abc import Callable

import numpy as np

from aestan.common.arrays import Array

Evaluation = tuple[Array, Array]  # log densities and gradients
Evaluate = Callable[[Array], Evaluation]
Density = Callable[[Array], Array]  # log densities alone

# Far above rounding, and far below anything that could show in draws.
_TOLERANCE = 1e-4
_ROUNDING = 1e-13
_NUDGES = (2e-15, -2e-15, 2e-14, -2e-14)
_SEGMENT = 0.02  # of the way from one draw to the next


def same_density(
    original: Callable[[Array], Evaluation],
    points: Array,
    found: Evaluation,
    tolerance: float = _TOLERANCE,
) -> bool:
    """Compare with the original at the same points, up to one added constant.

    The two programs round their parameters differently. Where the original itself answers a change
    in the last digits, as adaptive ODE solvers and tied eigenvalues do, that much is allowed.
    """
    expected = original(points)
    gaps = _gaps(expected, found)
    if (gaps <= tolerance).all():
        return True
    noise = np.array([_gaps(expected, original(points * (1 + n))) for n in _NUDGES])
    allowed = 3 * np.where(np.isfinite(noise), noise, 0).max(axis=0)
    return bool((gaps <= tolerance + allowed).all())


def has_own_gradient(evaluate: Callable[[Array], Evaluation], draws: Array) -> bool:
    """Whether the gradient's integral is the change in density, on any of some short segments."""
    steps = _SEGMENT * np.diff(draws, axis=0)
    density, gradients = evaluate(np.concatenate([draws[:-1] + k * steps for k in (0, 0.5, 1)]))
    density, gradients = density.reshape(3, -1), gradients.reshape(3, *steps.shape)
    integral = np.array([1, 4, 1]) / 6 @ np.vecdot(gradients, steps)
    allowed = 0.02 * np.abs(integral) + _TOLERANCE + _ROUNDING * np.abs(density[0])
    return not (np.abs(density[2] - density[0] - integral) > allowed).mean() > 0.5


def _gaps(expected: Evaluation, found: Evaluation) -> Array:
    """At each point, the gap in log density and the relative one in gradient.

    Densities count from the highest point, so that one far out in a tail excuses only itself.
    """
    valid, also_valid = (np.isfinite(d) & np.isfinite(g).all(axis=1) for d, g in (expected, found))
    gaps = np.zeros((2, len(valid)))
    if not (valid.any() and np.array_equal(valid, also_valid)):
        return gaps + np.inf
    density, gradient = expected[0][valid], expected[1][valid]
    offsets = found[0][valid] - density
    gaps[0, valid] = np.abs(offsets - offsets[density.argmax()]) - _ROUNDING * np.abs(density)
    errors = np.linalg.norm(found[1][valid] - gradient, axis=1)
    gaps[1, valid] = errors / (1 + np.linalg.norm(gradient, axis=1))
    return gaps
