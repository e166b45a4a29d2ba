"""The leading right singular vectors of a matrix, without ever forming a large square one."""

import numpy as np

from aestan.common.arrays import Array

_LARGEST_GRAM = 1500


def top_directions(rows: Array, count: int) -> Array:
    """Orthonormal (columns, count), widest first. Past the rank of `rows` they are arbitrary."""
    height, width = rows.shape
    if not count:
        return np.zeros((width, 0))
    if min(height, width) > _LARGEST_GRAM:
        # Importing scikit-learn costs more than a small eigenproblem, so only large ones use it.
        from sklearn.utils.extmath import randomized_svd

        found = randomized_svd(rows, min(count, height), n_iter=3, random_state=0)[2].T
    elif width <= height:
        return np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :count].copy()
    else:
        found = rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, ::-1][:, :count]
    return completed(found, count)


def completed(columns: Array, count: int) -> Array:
    """Orthonormalise the columns in order, and add arbitrary ones until there are `count`."""
    height, known = columns.shape
    filler = np.random.default_rng(0).normal(size=(height, count - known))
    return np.linalg.qr(np.hstack([columns, filler]))[0]
