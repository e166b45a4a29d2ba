"""Choosing the products that serve as hidden units, greedily, as adaptive regression splines do."""

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.learning import limits
from aestan.learning.general.regression import Smoother

CONSTANT = np.zeros((1, 4), int)  # Stan is given at least one product

_SKETCH, _PASSES, _MOST_TRIED = 32, 3, 4000


def more_terms(smoother: Smoother, factors: Array, terms: Array, values: Array, most: int) -> Array:
    """`terms`, with up to `most` more that explain `values`, whose errors' squares are misfits.

    Each pass tries every product so far times one more factor.
    """
    rng = generator(0, "terms", len(terms))
    sketch = values @ rng.standard_normal((values.shape[1], _SKETCH)) / np.sqrt(_SKETCH)
    left, chosen = smoother.unexplained(sketch), np.zeros((len(values), 0))
    for _ in range(_PASSES):
        tried = rng.permutation(_extended(terms, factors.shape[1]))[:_MOST_TRIED]
        columns = factors[:, tried[:, 0]]
        for place in tried.T[1:]:
            columns *= factors[:, place]
        columns = smoother.unexplained(columns / (columns.std(axis=0) + 1e-12 * np.abs(columns[0])))
        columns = np.nan_to_num(columns - chosen @ (chosen.T @ columns)).astype(np.float32)
        overlaps, sizes = left.T.astype(np.float32) @ columns, np.vecdot(columns.T, columns.T)
        for _ in range(most // _PASSES):
            gains = np.vecdot(overlaps.T, overlaps.T) / (sizes + 1e-5)
            if gains[best := gains.argmax()] < limits.FAINT:
                break
            new = columns[:, best] - chosen @ (chosen.T @ columns[:, best])
            new /= np.linalg.norm(new)
            along, explained = new.astype(np.float32) @ columns, new @ left
            overlaps -= np.outer(explained, along)
            sizes, left = np.maximum(sizes - along**2, 0), left - np.outer(new, explained)
            chosen, terms = np.column_stack([chosen, new]), np.vstack([terms, tried[best]])
    return terms


def _extended(terms: Array, count: int) -> Array:
    """A term's factors are in order, so it has room for another if its first is the constant."""
    singles = np.outer(np.arange(count), [0, 0, 0, 1])
    parents = np.vstack([singles, terms[terms[:, 0] == 0]])
    longer = np.repeat(parents, count - 1, axis=0)
    longer[:, 0] = np.tile(np.arange(1, count), len(parents))
    keys = np.ravel_multi_index(tuple(np.sort(longer, axis=1).T), (count,) * 4)
    return np.transpose(np.unravel_index(np.unique(keys), (count,) * 4))
