"""Layers that give each direction of a basis its mean and SD, as the scales move."""

from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array
from aestan.layers import Conditional, Funnel
from aestan.layers.stack import Stack
from aestan.learning.basis.bases import Basis
from aestan.learning.basis.expansion import Expansion, Form
from aestan.learning.probing import Probe

_FAINTEST_PULL = 1e-3  # in SDs
_ROUNDING = 1e-6  # of a share or a pull. Deep in a neck, a scale's power would make it a wall
_MOST_CLIPPED = 0.1  # of a term's shares, for it to count as a part of a sum
_WEAKEST = 0.02  # what a gauge's rates must take from its precision, as a share of the marginal one
_WIDTH = 4.0  # in reaches, beyond which the rates level off


def following_scales(probe: Probe, found: Expansion, form: Form, basis: Basis) -> Stack:
    """The conditional layer takes the terms that add up, as variances from different sources do.

    Any other change in curvature, such as a correlation makes, becomes a rate in a funnel layer.
    """
    if len(found.powers) == 1:
        return Stack()
    shares, slopes = basis.shares, found.powers[1:]
    parts, (centre, pulls) = (
        _summands(shares, slopes),
        _at_the_mode(probe, found, form, basis.stack),
    )
    diagonal = Expansion(found.powers, np.vstack([1 - parts.sum(axis=0), parts])[..., None], pulls)
    stack = Stack((_conditional(replace(probe, centre=centre), diagonal),))

    rates = np.zeros((len(centre), len(probe.shared)))
    rates[probe.local] = -(shares - parts).T @ slopes / 2
    kept = 2 * (rates**2).sum(axis=0) * probe.spread[probe.shared] ** 2 > _WEAKEST
    if not kept.any():
        return stack
    gauges = probe.shared[kept]
    width = _WIDTH * np.array([probe.reaches[gauge] for gauge in gauges])
    shift = np.zeros((len(centre), len(gauges)))
    return (
        Stack((Funnel(0 * centre, gauges, shift, gauges, width, rates[:, kept] * width),)) + stack
    )


def _conditional(probe: Probe, found: Expansion) -> Conditional:
    """From an expansion with diagonal precisions, whose sum is positive."""
    parts, total = found.precisions[..., 0].T, found.precisions.sum(axis=0)
    moves = found.pulls / np.sqrt(total) * np.append(probe.spread[probe.shared], 1)
    # Where a term has neither share nor pull, as a random walk has none in its mean, both are zero.
    is_absent = (parts < _ROUNDING * total) & (np.abs(moves).max(axis=2).T < _ROUNDING)
    parts = np.where(is_absent, 0, parts.clip(0))
    precisions = np.zeros((len(probe.centre), len(found.powers)))
    precisions[probe.local] = parts * total / parts.sum(axis=1, keepdims=True)
    precisions[probe.shared, 0] = 1
    terms, factors = np.nonzero(np.abs(moves).max(axis=1) > _FAINTEST_PULL)
    pulls = np.zeros((len(probe.centre), len(terms)))
    pulls[probe.local] = np.where(is_absent[:, terms], 0, found.pulls[terms, :, factors].T)
    return Conditional(probe.centre, probe.shared, found.powers, precisions, pulls, terms, factors)


def _summands(shares: Array, powers: Array) -> Array:
    """The shares that fit between zero and one together, the steepest terms first."""
    parts, room = np.zeros(shares.shape), np.ones(shares.shape[1])
    for at in np.argsort(-np.abs(powers).sum(axis=1), kind="stable"):
        fitted = np.clip(shares[at], 0, room)
        if np.linalg.norm(shares[at] - fitted) < _MOST_CLIPPED * np.linalg.norm(shares[at]):
            parts[at], room = fitted, room - fitted
    return parts


def _at_the_mode(probe: Probe, found: Expansion, form: Form, basis: Stack) -> tuple[Array, Array]:
    """A Newton step from the centre, and the pulls there, both in the basis.

    Terms that are not quite diagonal give the mean its right slope only where the mean is zero.
    """
    local, path = probe.local, basis.path(0 * probe.centre)

    def pulled(own: Array) -> Array:
        return path.pull(probe.padded(own))

    gradient, pulls = found.pulls[..., -1].sum(axis=0), found.pulls.copy()
    step = basis.push(pulled(gradient))[local]
    answers = np.array([form.times(term, step) for term in found.precisions])
    length = np.clip(np.nan_to_num(gradient @ step / (answers.sum(axis=0) @ step)), 0, 1)
    pulls[..., -1] -= length * answers
    return length * pulled(gradient), pulled(pulls.mT)[..., local].mT
