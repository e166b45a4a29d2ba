"""Whether two programs have the same density."""

from collections.abc import Callable

import numpy as np

from aestan.common.arrays import Array

Evaluation = tuple[Array, Array]  # log densities and gradients

# Far above rounding, and far below anything that could show in draws.
_TOLERANCE = 1e-4
_ROUNDING = 1e-10
_NUDGES = (1e-14, -1e-14, 1e-13, -1e-13)


def same_density(original: Callable[[Array], Evaluation], points: Array, found: Evaluation) -> bool:
    """Compare with the original at the same points, up to one added constant.

    The two programs round their parameters differently. Where the original itself answers a change
    in the last digits, as adaptive ODE solvers and tied eigenvalues do, that much is allowed.
    """
    expected = original(points)
    gaps = _gaps(expected, found)
    if (gaps <= _TOLERANCE).all():
        return True
    noise = np.array([_gaps(expected, original(points + n * (1 + abs(points)))) for n in _NUDGES])
    allowed = 3 * np.where(np.isfinite(noise), noise, 0).max(axis=0)
    return bool((gaps <= _TOLERANCE + allowed).all())


def _gaps(expected: Evaluation, found: Evaluation) -> Array:
    """The spread of the differences in log density, and the largest relative one in gradient."""
    valid, also_valid = (np.isfinite(d) & np.isfinite(g).all(axis=1) for d, g in (expected, found))
    if not np.array_equal(valid, also_valid):
        return np.full(2, np.inf)
    if not valid.any():
        return np.zeros(2)
    density, gradient = expected[0][valid], expected[1][valid]
    spread = np.ptp(found[0][valid] - density) - _ROUNDING * np.abs(density).max()
    errors = np.linalg.norm(found[1][valid] - gradient, axis=1)
    return np.array([max(spread, 0), (errors / (1 + np.linalg.norm(gradient, axis=1))).max()])
