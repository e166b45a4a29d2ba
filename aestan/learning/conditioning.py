"""Layers that give the local parameters their Gaussian, given the shared ones, from curvature."""

from dataclasses import replace

import numpy as np

from aestan.autoencoder.misfit import Presamples, balanced_scale
from aestan.common.arrays import Array
from aestan.layers import Conditional, Coupled
from aestan.layers.stack import Stack
from aestan.learning.curvature import Diagonal, Evaluate, Expansion, Probe, Whole, expansion
from aestan.learning.hierarchy import Hierarchy

_MOST_COUPLED = 200
_WEAKEST = 0.4  # what a gauge's funnel must add to its precision, as a share of the marginal one
_SCALE_REACH = 0.5
_FAINTEST_PULL = 1e-3  # in SDs
_RIDGE = 1e-10


def probe_around(evaluate: Evaluate, samples: Presamples, parts: Hierarchy) -> Probe:
    centre, sd = samples.points.mean(axis=0), samples.points.std(axis=0)
    centre[parts.shared] = np.median(samples.points[:, parts.shared], axis=0)
    reaches = {
        int(gauge): _SCALE_REACH if gauge in parts.bounded else min(2 * sd[gauge], 1.0)
        for gauge in parts.possible_gauges
    }
    spread = balanced_scale(samples.points, samples.gradients)
    return Probe(evaluate, centre, spread, parts.shared, {g: r for g, r in reaches.items() if r})


def independent_effects(evaluate: Evaluate, samples: Presamples, parts: Hierarchy) -> Stack:
    """No layer, unless some scale makes a funnel."""
    probe = probe_around(evaluate, samples, parts)
    sd = samples.points.std(axis=0)[parts.shared]
    while probe.reaches and parts.groups:
        found = expansion(probe, Diagonal(parts.groups))
        if found is None or not (total := found.precisions.sum(axis=0)).min() > 0:
            break
        shares = np.clip(found.precisions / total, 0, 1)[..., 0]
        strength = (shares**2).sum(axis=1) @ found.powers**2 * sd**2 / 2
        strong = {g: r for g, r in probe.reaches.items() if strength[parts.shared == g] > _WEAKEST}
        if strong == probe.reaches:
            return Stack((conditional(probe, found),))
        probe = replace(probe, reaches=strong)
    return Stack()


def coupled_effects(evaluate: Evaluate, samples: Presamples, parts: Hierarchy) -> Stack:
    probe = probe_around(evaluate, samples, parts)
    found = expansion(probe, Whole()) if 0 < len(probe.local) <= _MOST_COUPLED else None
    if found is None or len(found.powers) == 1:
        return Stack()
    return Stack((coupled(probe.centre, probe.shared, probe.local, found),))


def coupled(centre: Array, shared: Array, local: Array, found: Expansion) -> Coupled:
    sizes = np.sqrt(np.abs(found.precisions.sum(axis=0).diagonal()))
    units = np.outer(sizes, sizes)
    precisions = np.array([_positive(part / units) * units for part in found.precisions])
    return Coupled(centre, shared, local, found.powers, precisions, found.pulls)


def conditional(probe: Probe, found: Expansion) -> Conditional:
    """From an expansion with diagonal precisions, whose sum is positive."""
    parts, total = found.precisions[..., 0].T.clip(0), found.precisions.sum(axis=0)
    precisions = np.zeros((len(probe.centre), len(found.powers)))
    precisions[probe.local] = parts * total / parts.sum(axis=1, keepdims=True)
    precisions[probe.shared, 0] = 1
    moves = found.pulls / np.sqrt(total) * np.append(probe.spread[probe.shared], 1)
    terms, factors = np.nonzero(np.abs(moves).max(axis=1) > _FAINTEST_PULL)
    pulls = np.zeros((len(probe.centre), len(terms)))
    pulls[probe.local] = found.pulls[terms, :, factors].T
    return Conditional(probe.centre, probe.shared, found.powers, precisions, pulls, terms, factors)


def _positive(matrix: Array) -> Array:
    """The nearest matrix that is safely positive definite."""
    values, vectors = np.linalg.eigh(matrix)
    nearest = vectors * np.maximum(values, 0) @ vectors.T
    return (nearest + nearest.T) / 2 + np.diag(_RIDGE * nearest.diagonal() + _RIDGE**2)
