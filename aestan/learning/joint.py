"""Whitening all local parameters together, in a basis that suits every value of the scales.

The result is up to three layers: independent Gaussians that follow the scales, the basis, and the
way back to a non-centred form where the program has one.
"""

from dataclasses import replace
from operator import itemgetter

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array, generator
from aestan.diagnostics.densities import Evaluation
from aestan.layers import Conditional, Dense
from aestan.layers.stack import Stack
from aestan.learning.conditioning import conditional, probe_around
from aestan.learning.curvature import Evaluate, Expansion, Probe, averaged, dense_expansion
from aestan.learning.hierarchy import Hierarchy

_NUDGE = 0.2  # of a log scale
_FAINT, _PLAIN = 0.01, 0.3  # changes in curvature that make a gauge of a scale, and of any scalar
_NEARLY_GAUSSIAN = 0.05  # misfit per value
_AVERAGED = (4, 16)  # draws
_FLATTEST = 1e-10  # curvature, against the diagonal's


def joint_effects(evaluate: Evaluate, samples: Presamples, parts: Hierarchy) -> tuple[Stack, float]:
    """The layers, and their misfit per value at the pre-samples."""
    outer = non_centring(evaluate, samples, parts)

    def centred(points: Array) -> Evaluation:
        path = outer.path(points)
        density, gradients = evaluate(path.end)
        return density + path.log_factor, path.pull(gradients)

    samples = samples.behind(outer)
    probe = _with_true_gauges(probe_around(centred, samples, parts), parts)
    found = dense_expansion(probe) if len(probe.local) else None
    if found is None:
        return Stack(), np.inf
    stack, gap = _layers(probe, found, samples)
    for count in _AVERAGED:
        if gap < _NEARLY_GAUSSIAN:
            break
        draws = samples.points[np.linspace(len(samples) // 2, len(samples) - 1, count).astype(int)]
        mean = averaged(probe, found, draws)
        if not np.isfinite(mean.precisions[0]).all():
            break
        last, (stack, gap) = (
            gap,
            min((stack, gap), _layers(probe, mean, samples), key=itemgetter(1)),
        )
        if gap > last / 2:
            break
    return stack + outer, gap


def _layers(probe: Probe, found: Expansion, samples: Presamples) -> tuple[Stack, float]:
    basis, diagonal = _common_basis(found)
    matrix = np.eye(len(probe.centre))
    matrix[np.ix_(probe.local, probe.local)] = basis
    stack = Stack((Dense(matrix, probe.centre),))
    if len(found.powers) > 1:
        stack = Stack((conditional(replace(probe, centre=0 * probe.centre), diagonal),)) + stack
    seen = samples.behind(stack)
    gap = (seen.points + seen.gradients)[:, probe.local].var(axis=0).mean()
    return stack, float(np.nan_to_num(gap, nan=np.inf))


def non_centring(evaluate: Evaluate, samples: Presamples, parts: Hierarchy) -> Stack:
    """The layer from effects, such as τ·x, to the standard normal x that the program declares.

    Where x is zero, its gradient is the likelihood's alone, and so grows in step with τ.
    """
    typical, gauges = samples.points[-1], parts.possible_gauges
    size, nudges = len(typical), _NUDGE * (gauges[:, None] == np.arange(len(typical)))
    is_shared = np.isin(np.arange(size), parts.shared)
    gradients = evaluate(np.vstack([0 * typical, nudges]) + typical * is_shared)[1]
    rates = np.log(gradients[1:] / gradients[0]) / _NUDGE
    rates = np.where((np.abs(rates) > 0.3) & (np.abs(rates) < 1.05) & ~is_shared, rates.round(3), 0)
    # With τ·x held still, the likelihood's part of the gradient must again grow in step.
    moved = np.vstack([typical, typical * np.exp(-_NUDGE * rates) + nudges])
    likelihood = evaluate(moved)[1] + moved
    holds = np.isclose(likelihood[1:], likelihood[0] * np.exp(_NUDGE * rates), rtol=0.02, atol=1e-3)
    powers, precisions = [np.zeros(len(gauges))], [np.ones(size)]
    for at, own in enumerate(rates):
        own_elements = (own != 0) & (precisions[0] == 1)
        if own_elements.any() and holds[at, own_elements].mean() > 0.9:
            powers.append(2 * np.median(own[own_elements]) * (gauges == gauges[at]))
            precisions = [precisions[0] - own_elements, *precisions[1:], 1.0 * own_elements]
    if len(powers) == 1:
        return Stack()
    centre, none = np.zeros(size), np.zeros(0, int)
    centre[gauges] = np.median(samples.points[:, gauges], axis=0)
    weights = np.array(powers), np.array(precisions).T, np.zeros((size, 0))
    return Stack((Conditional(centre, gauges, *weights, none, none),))


def _with_true_gauges(probe: Probe, parts: Hierarchy) -> Probe:
    """Only what changes the curvature of some variable stays shared. The rest joins the basis."""
    signs = generator(0, "gauges").choice((-1.0, 1.0), (1, len(probe.centre)))
    signs[:, probe.shared] = 0
    slopes = np.zeros((1 + 2 * len(probe.reaches), len(probe.centre)))
    slopes[:, probe.local] = (
        probe.slopes(probe.places(), signs)[0][..., 0] * probe.spread[probe.local]
    )
    change = np.zeros(len(probe.reaches))
    for group in parts.groups:
        own = np.linalg.norm((slopes[2::2] - slopes[1::2])[:, group], axis=1)
        change = np.fmax(change, own / np.linalg.norm(slopes[0, group]))
    reaches = {
        gauge: reach
        for (gauge, reach), own in zip(probe.reaches.items(), change, strict=True)
        if own > (_FAINT if gauge in parts.bounded else _PLAIN)
    }
    return replace(probe, shared=np.array(list(reaches), int), reaches=reaches)


def _common_basis(found: Expansion) -> tuple[Array, Expansion]:
    """V with VᵀΛV = I at the centre, in which each term of Λ is as near to diagonal as can be."""
    total = found.precisions.sum(axis=0)
    units = np.sqrt(np.abs(total.diagonal()))
    values, vectors = np.linalg.eigh(total / np.outer(units, units))
    basis = vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST)) / units[:, None]
    terms = found.precisions[1:]
    if len(terms):  # unequal weights keep apart the directions that follow different scales
        mixed = np.tensordot(np.sqrt(2) ** np.arange(len(terms)), terms, 1)
        basis = basis @ np.linalg.eigh(basis.T @ mixed @ basis)[1]
    shares = np.array([(basis * (term @ basis)).sum(axis=0) for term in terms]).reshape(
        -1, len(basis)
    )
    shares = np.vstack([1 - shares.sum(axis=0), shares])
    return basis, Expansion(found.powers, shares[..., None], basis.T @ found.pulls)
