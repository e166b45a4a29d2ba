"""Measuring centred effects from the values that they collapse onto in a neck.

There an effect differs from its learned mean only in far digits, which no interpolation keeps.
The links of a deep point of a profile have those digits, so they become a fixed layer.
"""

import numpy as np
from scipy import sparse

from aestan.common.arrays import Array
from aestan.layers import Sparse
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.general.laplace import Conditionals
from aestan.learning.general.structure import Structure

_ROUNDING, _FAINT, _STEADY = 1e-6, 1e-3, 0.2
_DEEPEST = 5000  # times narrower: beyond it, differences of gradients lose the mean's own curvature


def shear(structure: Structure, peak: Conditionals, found: Conditionals) -> Stack:
    """No layer, unless some values collapse onto others that do not."""
    places, size = structure.hessians.places, found.points.shape[1]
    if len(found.heights) < 2:
        return Stack()
    log_sds = found.log_scales + found.log_sds
    falls = (peak.log_scales + peak.log_sds) - log_sds
    falls[falls.max(axis=1) > np.log(_DEEPEST)] = 0
    (deep, deepest), links = falls.argsort(axis=0)[-2:], sparse.csr_array((len(places),) * 2)
    collapses = falls.max(axis=0) > np.log(limits.COLLAPSE)
    for pair in np.unique(np.c_[deep, deepest][collapses], axis=0):
        own = collapses & (deep == pair[0]) & (deepest == pair[1])
        nearer = _responses(structure, found[pair[:1]], own, 0)
        further = _responses(structure, found[pair[1:]], own, limits.COLLAPSE)
        # Non-centred effects collapse too, as their scale grows, but their links go on changing.
        links += further.multiply(abs(further) * _STEADY > abs(further - nearer))
    links.eliminate_zeros()
    if not links.nnz:
        return Stack()
    entries, levels = links.tocoo(), np.zeros(size, int)
    children, parents = places[entries.row], places[entries.col]
    for child, parent in zip(children.tolist(), parents.tolist(), strict=True):
        levels[child] = max(levels[child], levels[parent] + 1)
    own = np.zeros(size), np.ones(size), places[:1], np.eye(1)
    return Stack((Sparse(*own, levels, children, parents, entries.data),))


def _responses(
    structure: Structure, neck: Conditionals, collapsed: Array, least: float
) -> sparse.csr_array:
    """Of the collapsed values to the others, where that is over `least` times their own SD."""
    children, parents = structure.hessians.ordering.all_links
    [log_scales], [log_sds] = neck.log_scales, neck.log_scales + neck.log_sds
    values = neck.links[0] * np.exp(log_scales[children] - log_scales[parents])
    inner, outer = (
        sparse.csr_array((values[own], (children[own], parents[own])), (len(collapsed),) * 2)
        for own in (
            collapsed[children] & side for side in (collapsed[parents], ~collapsed[parents])
        )
    )
    total = onward = outer
    while (onward := inner @ onward).nnz:  # a parent comes before its child, so this ends
        total = total + onward
    entries = total.tocoo()
    sizes = np.abs(entries.data) * np.exp(log_sds[entries.col] - log_sds[entries.row])
    # Deeper still, a small weight on the same parent is far too.
    is_far = np.isin(entries.col, entries.col[sizes > least]) & (sizes > _FAINT)
    # The factor is stored in single precision, and a mean's weight is most often exactly one.
    whole = entries.data.round()
    data = np.where(np.abs(entries.data - whole) < _ROUNDING, whole, entries.data)
    return sparse.csr_array((data[is_far], (entries.row[is_far], entries.col[is_far])), total.shape)
