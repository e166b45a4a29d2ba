"""Whether two programs have the same density."""

import numpy as np

from aestan.arrays import Array

# Far above rounding, and above what an adaptive ODE solver makes of one changed bit. Far below
# anything that could show in draws.
_TOLERANCE = 1e-4
_ROUNDING = 1e-10


def same_density(expected: tuple[Array, Array], found: tuple[Array, Array]) -> bool:
    """Compare (log densities, gradients) at the same points, up to one added constant."""
    valid = np.isfinite(expected[0]) & np.isfinite(expected[1]).all(axis=1)
    if not np.array_equal(valid, np.isfinite(found[0]) & np.isfinite(found[1]).all(axis=1)):
        return False
    if not valid.any():
        return True
    density, gradient = expected[0][valid], expected[1][valid]
    offsets = found[0][valid] - density
    errors = np.linalg.norm(found[1][valid] - gradient, axis=1)
    return bool(
        np.ptp(offsets) <= _TOLERANCE + _ROUNDING * np.abs(density).max()
        and (errors <= _TOLERANCE * (1 + np.linalg.norm(gradient, axis=1))).all()
    )
