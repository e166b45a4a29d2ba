"""Linear layers that whiten an expansion at its centre, and make its terms nearly diagonal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.layers import Dense, Sparse, Stretch
from aestan.layers.stack import Stack
from aestan.learning.basis.expansion import Expansion
from aestan.learning.probing import Probe

if TYPE_CHECKING:  # importing SciPy's sparse matrices takes as long as a small fit
    from aestan.learning.basis.elimination import Elimination
    from aestan.learning.sparsity import Sparsity

_FLATTEST = 1e-10  # curvature, against the diagonal's
_FAINT_LINKS = (1e-2, 1e-5)
_BLOCK, _BLOCKS, _FRESH = 4, 16, 1e-8
_OUTLYING, _MOST_OUTLIERS = 2.5, 12


@dataclass(frozen=True)
class Basis:
    """The layers, and each term but the first as they see it. There the whole precision is I."""

    stack: Stack
    shares: Array  # the terms' diagonals


def dense_basis(probe: Probe, found: Expansion) -> Basis:
    basis, shares = _common_basis(found.precisions.sum(axis=0), found.precisions[1:])
    matrix = np.eye(len(probe.centre))
    matrix[np.ix_(probe.local, probe.local)] = basis
    return Basis(Stack((Dense(matrix, probe.centre),)), shares)


def sparse_basis(probe: Probe, found: Expansion, sparsity: "Sparsity") -> Basis | None:
    """With as few links as leave only a few directions to be stretched."""
    from aestan.learning.basis.elimination import eliminated

    terms, best = [found.precisions.sum(axis=0), *found.precisions[1:]], None
    tied = np.array([sparsity.tied(term) for term in terms])
    for faint in _FAINT_LINKS:
        parts = eliminated([sparsity.matrix(term) for term in terms], sparsity.ties, faint)
        if parts is None:
            break
        layer, shares = _as_layer(probe, parts, tied)
        axes, curvatures = _outliers(probe, layer, lambda v: sparsity.times(terms[0], v))
        stretch = (Stretch(axes, curvatures**-0.5),) if len(curvatures) else ()
        best = Basis(Stack((*stretch, layer)), shares)
        if len(curvatures) <= _MOST_OUTLIERS:
            break
    return best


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


def _as_layer(probe: Probe, parts: "Elimination", tied: Array) -> tuple[Sparse, Array]:
    core_terms = parts.core_terms + (parts.core_ties * tied[:, None]) @ parts.core_ties.T
    sizes, local, entries = np.abs(parts.diagonals[0]), probe.local, parts.links.tocoo()
    shares = parts.diagonals[1:] / sizes
    basis, shares[:, parts.core] = _common_basis(core_terms[0], core_terms[1:])
    scale, levels = np.ones(len(probe.centre)), np.zeros(len(probe.centre), int)
    scale[local], levels[local] = sizes**-0.5, parts.levels
    links = local[entries.row], local[entries.col], entries.data
    return Sparse(probe.centre, scale, local[parts.core], basis, levels, *links), shares


def _outliers(probe: Probe, layer: Sparse, times: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The directions whose curvature is still far from one, by block Lanczos."""
    local, size = probe.local, len(probe.centre)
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
        images = np.vstack([images, block])
    values, vectors = np.linalg.eigh(seen @ images.T)
    values = np.maximum(np.abs(values), _FLATTEST)
    chosen = np.abs(np.log(values)) > np.log(_OUTLYING)
    return seen.T @ vectors[:, chosen], values[chosen]
