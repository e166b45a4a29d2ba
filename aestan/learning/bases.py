"""Linear layers that whiten an expansion at its centre, and make its terms nearly diagonal.

The head is a few values that are left to a coupled layer. The others regress on them, and never the
other way round, so that the head shrinks with its own scales.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.layers import Dense, Sparse, Stretch
from aestan.layers.stack import Stack
from aestan.learning.curvature import Expansion, Probe

if TYPE_CHECKING:  # importing SciPy's sparse matrices takes as long as a small fit
    from aestan.learning.elimination import Elimination
    from aestan.learning.sparsity import Sparsity

_FLATTEST = 1e-10  # curvature, against the diagonal's
_FAINT_LINKS = (1e-2, 1e-5)
_BLOCK, _BLOCKS, _FRESH = 4, 16, 1e-8
_OUTLYING, _MOST_OUTLIERS = 2.5, 12


@dataclass(frozen=True)
class Basis:
    """The layers, and each term but the first as they see it. There the whole precision is I."""

    stack: Stack
    shares: Array  # the terms' diagonals, and zero in the head
    head: Array  # true for those of the local values that are in it
    head_terms: Array


def dense_basis(probe: Probe, found: Expansion, head: Array) -> Basis:
    basis, shares, head_terms = _headed(found.precisions.sum(axis=0), found.precisions[1:], head)
    matrix = np.eye(len(probe.centre))
    matrix[np.ix_(probe.local, probe.local)] = basis
    return Basis(Stack((Dense(matrix, probe.centre),)), shares, head, head_terms)


def sparse_basis(probe: Probe, found: Expansion, head: Array, sparsity: "Sparsity") -> Basis | None:
    """With as few links as leave only a few directions to be stretched."""
    from aestan.learning.elimination import eliminated

    terms, best = [found.precisions.sum(axis=0), *found.precisions[1:]], None
    tied = np.array([sparsity.tied(term) for term in terms])
    for faint in _FAINT_LINKS:
        parts = eliminated([sparsity.matrix(term) for term in terms], sparsity.ties, head, faint)
        if parts is None:
            break
        layer, shares, head_terms = _as_layer(probe, parts, tied, head)
        axes, curvatures = _outliers(probe, head, layer, lambda v: sparsity.times(terms[0], v))
        stretch = (Stretch(axes, curvatures**-0.5),) if len(curvatures) else ()
        best = Basis(Stack((*stretch, layer)), shares, head, head_terms)
        if len(curvatures) <= _MOST_OUTLIERS:
            break
    return best


def _headed(total: Array, terms: Array, head: Array) -> tuple[Array, Array, Array]:
    if not head.any():
        return *_common_basis(total, terms), np.zeros((len(terms), 0, 0))
    rest, basis, shares = ~head, np.eye(len(head)), np.zeros(terms.shape[:2])
    inner, shares[:, rest] = _common_basis(total[rest][:, rest], terms[:, rest][..., rest])
    basis[np.ix_(rest, rest)] = inner
    basis[np.ix_(rest, head)] = -inner @ (inner.T @ total[rest][:, head])
    moves = basis[:, head]
    basis[:, head] = moves = moves @ _common_basis(moves.T @ total @ moves, terms[:0])[0]
    return basis, shares, moves.T @ terms @ moves


def _common_basis(total: Array, terms: Array) -> tuple[Array, Array]:
    """V with Vᵀ·total·V = I, in which each term is as near to diagonal as can be."""
    units = np.sqrt(np.abs(total.diagonal()))
    values, vectors = np.linalg.eigh(total / np.outer(units, units))
    basis = vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST)) / units[:, None]
    if len(terms):  # unequal weights keep apart the directions that follow different scales
        mixed = np.tensordot(np.sqrt(2) ** np.arange(len(terms)), terms, 1)
        basis = basis @ np.linalg.eigh(basis.T @ mixed @ basis)[1]
    shares = [(basis * (term @ basis)).sum(axis=0) for term in terms]
    return basis, np.reshape(shares, (len(terms), len(basis)))


def _as_layer(
    probe: Probe, parts: "Elimination", tied: Array, head: Array
) -> tuple[Sparse, Array, Array]:
    core_terms = parts.core_terms + (parts.core_ties * tied[:, None]) @ parts.core_ties.T
    sizes, local, entries = np.abs(parts.diagonals[0]), probe.local, parts.links.tocoo()
    shares = parts.diagonals[1:] / sizes
    basis, shares[:, parts.core], head_terms = _headed(
        core_terms[0], core_terms[1:], head[parts.core]
    )
    scale, levels = np.ones(len(probe.centre)), np.zeros(len(probe.centre), int)
    scale[local], levels[local] = sizes**-0.5, parts.levels
    links = local[entries.row], local[entries.col], entries.data
    return Sparse(probe.centre, scale, local[parts.core], basis, levels, *links), shares, head_terms


def _outliers(
    probe: Probe, head: Array, layer: Sparse, times: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The directions whose curvature is still far from one, by block Lanczos."""
    local, size = probe.local[~head], len(probe.centre)
    seen = images = np.zeros((0, size))
    block, rng = np.zeros((_BLOCK, size)), generator(0, "outliers")
    for _ in range(min(_BLOCKS, len(local) // _BLOCK)):
        # With an exact basis the images hold nothing new, so a little noise goes on for them.
        block[:, local] += _FRESH * rng.standard_normal((_BLOCK, len(local)))
        for _ in range(2):  # once leaves rounding errors where the block is nearly spent
            block[:, local] = np.linalg.qr((block - block @ seen.T @ seen)[:, local].T)[0].T
        seen, moves = np.vstack([seen, block]), layer.push(block)
        moves[:, probe.local] = times(moves[:, probe.local])
        block = layer.pull(block, moves)
        block[:, probe.local[head]] = 0
        images = np.vstack([images, block])
    values, vectors = np.linalg.eigh(seen @ images.T)
    values = np.maximum(np.abs(values), _FLATTEST)
    chosen = np.abs(np.log(values)) > np.log(_OUTLYING)
    return seen.T @ vectors[:, chosen], values[chosen]
