"""The linear map under which draws and their gradients both look most like those of N(0, I)."""

import numpy as np

from aestan.common.arrays import Array


def whitening(spread: Array, curvature: Array, floor: float = 1e-5) -> tuple[Array, Array]:
    """Solve S·curvature·S = spread, for the covariances of draws and of their gradients.

    Returns orthonormal axes and rising stretches, with S = axes·diag(stretch²)·axesᵀ. For a
    Gaussian, S is its covariance however poorly the draws mixed. The caller adds at least
    `floor`·I to both matrices, so smaller eigenvalues are taken for rounding errors.
    """
    # With curvature = L·Lᵀ, S = L⁻ᵀ·(Lᵀ·spread·L)^½·L⁻¹.
    values, vectors = np.linalg.eigh(curvature)
    values = np.maximum(values, floor)
    root = vectors * np.sqrt(values)
    inner, inner_vectors = np.linalg.eigh(root.T @ spread @ root)
    half = (root / values) @ inner_vectors * np.maximum(inner, floor**2) ** 0.25
    variance, axes = np.linalg.eigh(half @ half.T)
    return axes, np.sqrt(np.maximum(variance, 1e-14 * variance.max(initial=0)))
