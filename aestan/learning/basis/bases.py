"""Linear layers that whiten an expansion at its centre, and make its terms nearly diagonal."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from aestan.common.arrays import Array
from aestan.layers import Dense, Sparse, Stretch
from aestan.layers.stack import Stack
from aestan.learning.basis.expansion import Expansion
from aestan.learning.probing import Probe, Product, ritz_pairs

if TYPE_CHECKING:  # importing SciPy's sparse matrices takes as long as a small fit
    from aestan.learning.basis.elimination import Elimination
    from aestan.learning.sparsity import Sparsity

_FLATTEST = 1e-10  # curvature, against the diagonal's
_BLOCK, _BLOCKS = 4, 16
_OUTLYING = 2.5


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
    """Whiten by elimination, and stretch the directions that its dropped links spoil."""
    from aestan.learning.basis.elimination import eliminated

    terms = [found.precisions.sum(axis=0), *found.precisions[1:]]
    if not (parts := eliminated([sparsity.matrix(term) for term in terms], sparsity.ties)):
        return None
    layer, shares = _as_layer(probe, parts, np.array([sparsity.tied(term) for term in terms]))
    axes, curvatures = _outliers(probe, layer, lambda v: sparsity.times(terms[0], v))
    stretch = (Stretch(axes, curvatures**-0.5),) if len(curvatures) else ()
    return Basis(Stack((*stretch, layer)), shares)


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


def _outliers(probe: Probe, layer: Sparse, times: Product) -> tuple[Array, Array]:
    """Return the directions whose curvature behind the layer is far from one, and those values."""

    def seen_times(own: Array) -> Array:
        block = probe.padded(own)
        slopes = probe.padded(times(layer.push(block)[:, probe.local]))
        return layer.pull(block, slopes)[:, probe.local]

    count = _BLOCK * min(_BLOCKS, len(probe.local) // _BLOCK)
    values, vectors = ritz_pairs(seen_times, len(probe.local), count, _BLOCK)
    values = np.maximum(np.abs(values), _FLATTEST)
    chosen = np.abs(np.log(values)) > np.log(_OUTLYING)
    return probe.padded(vectors[chosen]).T, values[chosen]
