"""Layers that Keras trains behind those that stand, for what no closed form has straightened."""

from itertools import chain, repeat

import numpy as np

from aestan.autoencoder import keras_models
from aestan.autoencoder.keras_backend import import_in_background
from aestan.autoencoder.misfit import Presamples
from aestan.common import meter
from aestan.common.arrays import Array
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.hierarchy import hierarchy
from aestan.learning.pilot import Pilot, Proposal, Proposals
from aestan.sampling import cost


def trained(pilot: Pilot) -> Proposals:
    """Train and draw in turn, since better draws teach more."""
    size, earlier = pilot.target.dimension, pilot.linear + pilot.later
    shared = earlier.leaders(hierarchy(pilot.target).shared)
    if pilot.settings.autoencoder == "pca" or not pilot.has_mixed or not 0 < len(shared) < size:
        return
    if size > limits.MOST_TRAINED and not _is_within_reach(pilot.samples.behind(earlier), shared):
        return
    import_in_background()
    if (lacking := limits.TRAINED_ON - len(pilot.samples)) > 0:
        pilot = yield Proposal(pilot.later, least_draws=lacking)
    for start_up in chain([cost.KERAS_SECONDS], repeat(0)):
        layers = flow(pilot.samples.behind(earlier), shared, pilot.settings.seed)
        meter.add(start_up + cost.FLOW_SECONDS)
        pilot = yield Proposal(layers + earlier, is_white=True, least_draws=limits.TRAINED_ON // 2)


def _is_within_reach(seen: Presamples, shared: Array) -> bool:
    """Tell whether the shared values have most of the misfit, since a flow would move only them."""
    misfits = seen.misfits()
    return bool(shared.max() < limits.MOST_TRAINED and 2 * misfits[shared].sum() > misfits.sum())


def flow(seen: Presamples, shared: Array, seed: int) -> Stack:
    """Halves of the shared values bend each other. Then they move the rest, if that is small."""
    size, head = seen.points.shape[1], int(shared.max()) + 1
    moved = size if size <= limits.MOST_TRAINED else head
    bits = [np.arange(len(shared)) & bit > 0 for bit in (1, 2)[: len(shared) // 2]]
    halves = [shared[own] for bit in bits for own in (bit, ~bit)]
    masks = [np.isin(np.arange(head), own) for own in halves]
    masks += [np.isin(np.arange(moved), shared)] * (moved > len(shared)) * (1 if halves else 2)
    pairs = np.stack([seen.points[:, :moved], seen.gradients[:, :moved]], axis=1)
    return keras_models.train_flow(pairs[np.isfinite(pairs).all(axis=(1, 2))], masks, head, seed)
