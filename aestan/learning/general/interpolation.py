"""The triangular layer that passes near the Gaussians found at some values of t.

Each value is first divided by its SD given its parents. That is the same whether or not a program
is centred, and for well-measured effects it leaves means and links that are simple products.
"""

from dataclasses import dataclass, replace

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.layers import Triangular
from aestan.layers.hidden import Hidden
from aestan.layers.marginal import Marginal
from aestan.layers.sparse import PER_LINK
from aestan.learning import limits
from aestan.learning.general.laplace import Conditionals
from aestan.learning.general.regression import Smoother
from aestan.learning.general.structure import Structure
from aestan.learning.general.terms import CONSTANT, more_terms
from aestan.learning.general.thrift import Thrift

_USUAL, _LARGEST_ANGLE = 3.5, 15.0  # the first in SDs of t
_FREEDOM = 10.0, 1.0, 1.0  # of t, of w and its hinges, and of products
_OUTLYING, _HARMLESS = 3.0, 3.0  # times the median error, and a misfit
_SIMULATED, _POINTS_PER_TERM = 32, 6


@dataclass(frozen=True)
class Interpolation:
    layer: Triangular
    smoother: Smoother
    w: Array  # of the points


def interpolated(
    structure: Structure, marginal: Marginal, found: Conditionals, growths: int, thrift: Thrift
) -> Interpolation:
    """With this many searches for products of the shared values."""
    w = marginal.straightened(found.points[:, structure.shared])
    sd = np.linalg.norm(marginal.root, axis=1)
    drops = np.maximum(2 * (found.heights.max() - found.heights) - len(sd), 0)
    radii = np.maximum(np.abs((w - marginal.shift) / sd).max(axis=1), np.sqrt(drops))
    weights = usual = 1 / (1 + (radii / _USUAL) ** 4)
    low, high = (marginal.bent(marginal.shift + side * limits.FARTHEST * sd)[0] for side in (-1, 1))
    rate = np.minimum(structure.rate, _LARGEST_ANGLE / np.maximum(-low, high))
    hidden, links = (
        Hidden(marginal, rate, low, high, CONSTANT),
        _links(structure, found, weights, thrift),
    )
    for left in range(growths, -1, -1):
        counts = len(sd), len(sd) + marginal.bends.size, len(hidden.terms)
        smoother = Smoother(hidden.units(w), weights, np.repeat(_FREEDOM, counts), thrift)
        layer, values = _fitted(structure, found, hidden, smoother, links)
        if not left:
            break
        # Far out the mode can change abruptly, and least squares would spoil the rest for it.
        errors = smoother.held_out_errors(values)
        weights = usual / (1 + errors / max(_OUTLYING * np.median(errors), _HARMLESS))
        smoother = Smoother(smoother.units, weights, np.repeat(_FREEDOM, counts), thrift)
        most = len(w) // _POINTS_PER_TERM
        terms = more_terms(smoother, hidden.factors(w), hidden.terms, values, most)
        hidden = replace(hidden, terms=terms)
    return Interpolation(layer, smoother, w)


def _fitted(
    structure: Structure,
    found: Conditionals,
    hidden: Hidden,
    smoother: Smoother,
    chosen: tuple[Array, Array],
) -> tuple[Triangular, Array]:
    """The layer, and all that it interpolates, in units of misfit."""
    ordering, places = structure.hessians.ordering, structure.hessians.places
    log_sds = found.log_scales + found.log_sds
    outer = smoother.fit(log_sds)
    log_outer = outer.at(smoother.units)
    inner = smoother.fit(log_sds - log_outer)
    centre, v = _flattest(found.points[:, places], np.exp(-log_outer), smoother.weights)

    kept, importance = chosen
    children, parents = (ends[kept] for ends in ordering.all_links)
    factors = np.exp(found.log_scales - log_outer)
    scaled = found.links[:, kept] * factors[:, children] / factors[:, parents]
    links, moving, drift = smoother.fit_sparingly(scaled, importance)

    no_mean = replace(inner, base=0 * inner.base, loads=0 * inner.loads)
    layer = Triangular(
        *(hidden, outer, inner, no_mean, drift, centre, smoother.weights @ v),
        *(ordering.core, ordering.ends, children, parents, links, moving),
        np.argsort(np.append(structure.shared, places)),
    )
    # What the layer without a mean makes of the modes is the mean that it needs.
    means = layer.encode(found.points)[:, len(structure.shared) :]
    values = np.hstack([2 * log_sds, scaled[:, moving] * importance[moving], means])
    return replace(layer, mean=smoother.fit(means)), values


def _flattest(modes: Array, inverse_scales: Array, weights: Array) -> tuple[Array, Array]:
    """The centre from which the scaled modes change least, and those.

    It is zero for a well-measured non-centred effect, and the prior's mean in a centred neck.
    """
    middle, usual = weights @ modes, weights @ inverse_scales
    varying, scaled = inverse_scales - usual, (modes - middle) * inverse_scales
    centre = middle + weights @ (varying * scaled) / (weights @ varying**2 + (0.02 * usual) ** 2)
    return centre, (modes - centre) * inverse_scales


def _links(
    structure: Structure, found: Conditionals, weights: Array, thrift: Thrift
) -> tuple[Array, Array]:
    """Those that matter, and the SD of each one's parent once that is scaled."""
    ordering, weights = structure.hessians.ordering, weights / weights.sum()
    core, (children, parents) = ordering.core, ordering.all_links
    sds, links = np.exp(weights @ found.log_sds), weights @ found.links
    top, in_core = np.eye(core), children < core
    top[children[in_core], parents[in_core]] = -links[in_core]
    v = sds[:, None] * generator(0, "links").standard_normal((len(sds), _SIMULATED))
    v[:core] = np.linalg.solve(top, v[:core])
    spread = np.sqrt((ordering.down(v, links[~in_core, None]) ** 2).mean(axis=1))
    energy = (weights @ found.links**2) * (spread[parents] / sds[children]) ** 2
    kept = thrift.kept(energy, PER_LINK)
    return kept, (spread / sds)[parents[kept]]
