"""Correcting, from draws, how the local values move with a scale.

Curvature at one point gives that motion only for a Gaussian. Where it is right, the scale's
gradient does not depend on the local values. So that gradient is regressed on what a few other
motions would add to it.
"""

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array
from aestan.layers import Conditional, Funnel
from aestan.layers.stack import Stack

_DRAWS_PER_MOTION = 15
_MOST_LEFT = 0.6  # of the gradient's variance
_SMALLEST_SHARE = 1e-5
_WIDTH = 2.0  # of a log scale, beyond which the rates level off


def drift(samples: Presamples, later: Stack) -> Stack:
    """A funnel layer before `later`, if that takes much of the noise out of a scale's gradient."""
    layer = next((one for one in later.layers if isinstance(one, Conditional)), None)
    if layer is None or len(samples) < 4 * _DRAWS_PER_MOTION:
        return Stack()
    seen, found = samples.behind(later), {}
    for term, powers in enumerate(layer.powers[1:], 1):
        gauge, shares = layer.shared[np.abs(powers).argmax()], layer.precisions[:, term]
        pull = layer.pulls @ ((layer.terms == term) & (layer.factors == len(layer.shared)))
        is_local = 1.0 - np.isin(np.arange(len(shares)), layer.shared)
        # The second shift points to the prior's centre.
        shifts = np.column_stack([pull, pull / np.maximum(shares, _SMALLEST_SHARE)])
        if motion := _motion(
            seen, gauge, layer.shared, shifts, np.column_stack([is_local, shares])
        ):
            found[gauge] = motion
    if not found:
        return Stack()
    gauges, (shift, rates) = np.array(list(found)), np.transpose(list(found.values()), (1, 2, 0))
    width = np.full(len(gauges), _WIDTH)
    return Stack((Funnel(np.zeros(len(shift)), gauges, shift, gauges, width, rates * width),))


def _motion(
    seen: Presamples, gauge: int, shared: Array, shifts: Array, rates: Array
) -> tuple[Array, Array] | None:
    """The best mix of the columns of `shifts`, and of `rates`."""
    z, g = seen.points, seen.gradients
    added = np.column_stack([g @ shifts, (g * z) @ rates])
    given, own = np.column_stack([z[:, shared], np.ones(len(z))]), g[:, gauge]
    if not (np.isfinite(added).all() and np.isfinite(own).all()):
        return None
    # What the shared values themselves explain is their posterior, and no noise.
    added, noise = (v - given @ np.linalg.lstsq(given, v)[0] for v in (added, own))
    mix = np.linalg.lstsq(added, -noise)[0]
    if (own + added @ mix).var() > _MOST_LEFT * own.var():
        return None
    return shifts @ mix[: shifts.shape[1]], rates @ mix[shifts.shape[1] :]
