"""A sparse basis that whitens a sparse precision matrix, by elimination in levels.

Each level takes values that hardly touch each other, and writes each as its regression on the
values that are left. Those then have a smaller matrix of their own. Faint links are left out, which
keeps the matrices sparse, and whatever is left out, they stay positive definite.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from aestan.common.arrays import Array, generator
from aestan.layers.layer import PER_PRODUCT
from aestan.layers.sparse import PER_LINK
from aestan.learning.sparsity import independent_set

Matrix = Any  # a csr_array with its whole diagonal

_SMALLEST_CORE = 64
_MOST_ENTRIES = 2e7
_FAINT = 1e-2  # of a value's precision, which the links that it loses may explain
_LEAST_OWN = 1e-3  # of a value's precision, once all its neighbours are eliminated
_HUB = 4.0  # times the links of the value that leans on it


@dataclass(frozen=True)
class Elimination:
    """The first term is the whole precision, and the others are parts of it."""

    levels: Array
    links: Matrix  # from children, in rows, to their parents
    diagonals: Array  # (terms, values), of each value on its own level
    core: Array  # the values that were left
    core_terms: Array
    core_ties: Array


def eliminated(terms: list[Matrix], ties: Array) -> Elimination | None:
    """Eliminate the values in levels, or return None if the matrix fills up.

    `ties` has linear forms as columns, which are restated for the core.
    """
    size, rng = len(ties), generator(0, "elimination")
    left, levels, diagonals = np.arange(size), np.zeros(size, int), np.ones((len(terms), size))
    links = sparse.csr_array((size, size))
    while len(left) > _SMALLEST_CORE:
        if terms[0].nnz > _MOST_ENTRIES:
            return None
        strong = _strong(terms[0])
        counts = np.diff(strong.indptr)
        by_count = np.argsort(counts + rng.random(len(counts)))
        chosen = independent_set(strong, by_count[counts[by_count] <= 1.5 * np.median(counts)])
        if chosen.all():  # a core is never empty
            chosen[np.diff(terms[0].indptr).argmax()] = False
        found = _regressions(terms[0], strong, chosen)
        if found.nnz * PER_LINK >= 2 * PER_PRODUCT * len(left) * chosen.sum():
            break
        levels[left[chosen]] = levels.min() - 1
        diagonals[:, left[chosen]] = [term.diagonal()[chosen] for term in terms]
        entries = found.tocoo()
        links += sparse.csr_array(
            (entries.data, (left[entries.row], left[entries.col])), links.shape
        )
        spread = (found + sparse.eye_array(len(left), format="csr"))[:, ~chosen]
        turned = spread.T.tocsr()
        terms = [turned @ (term @ spread) for term in terms]
        left, ties = left[~chosen], turned @ ties
    levels = np.where(levels, levels - levels.min() + 1, 0)
    return Elimination(levels, links, diagonals, left, np.array([t.toarray() for t in terms]), ties)


def _strong(total: Matrix) -> Matrix:
    """The pattern of the links that one of their two ends cannot do without."""
    entries, sizes = total.tocoo(), np.abs(total.diagonal()) + 1e-300
    rows, columns = entries.row, entries.col
    shares = np.minimum(entries.data**2 / sizes[rows] / sizes[columns], 1) * (rows != columns)
    sums = np.bincount(rows, shares, len(sizes))
    order = np.argsort(rows + np.sqrt(shares) / 2)
    lost = np.cumsum(shares[order]) - (np.cumsum(sums) - sums)[rows]
    kept = order[(lost > _FAINT * np.maximum(1 - sums, _LEAST_OWN)[rows]) & (shares[order] > 0)]
    own = sparse.csr_array((np.ones(len(kept), bool), (rows[kept], columns[kept])), total.shape)
    return own + own.T


def _regressions(total: Matrix, strong: Matrix, chosen: Array) -> Matrix:
    """Of the chosen on their strong neighbours, which also stand in for the faint ones.

    Neighbours in a smooth field are nearly equal, so the sum of the weights must not change.
    """
    factors = sparse.diags_array(chosen / -(np.abs(total.diagonal()) + 1e-300))
    whole = factors @ (total - sparse.diags_array(total.diagonal()))
    kept, counts = whole.multiply(strong).tocsr(), np.diff(total.indptr)
    kept.eliminate_zeros()
    is_peer = 1.0 * (counts <= _HUB * np.median(counts))
    rows = np.repeat(np.arange(len(chosen)), np.diff(kept.indptr))
    shares = np.abs(kept.data) * is_peer[kept.indices]
    sums = np.bincount(rows, shares, len(chosen)) + 1e-300
    kept.data += shares * np.clip((whole - kept) @ is_peer / sums, -0.5, 0.5)[rows]
    return kept
