"""Layers that Keras trains behind those that stand, for what no closed form has straightened."""

from collections.abc import Iterator

import numpy as np

from aestan.autoencoder import keras_models
from aestan.autoencoder.keras_backend import import_in_background
from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.hierarchy import hierarchy
from aestan.learning.rounds import Round
from aestan.learning.search import Proposal, Search
from aestan.sampling import cost


def trained(search: Search) -> Iterator[Proposal]:
    """Trains and draws in turn, since better draws teach more."""
    size, earlier = search.target.dimension, search.best.stack
    shared = earlier.leaders(hierarchy(search.target).shared)
    if search.settings.autoencoder == "pca" or not 0 < len(shared) < size:
        return
    if size > limits.MOST_TRAINED and not _is_within_reach(search.best, shared):
        return
    for number, total in enumerate(limits.TRAINED_ROUNDS):
        best, price = search.best, cost.FLOW_SECONDS + 2 * cost.KERAS_SECONDS * (not number)
        lacking = max(limits.TRAINED_ON - len(best.samples), 0)
        if not search.repays(price + (lacking + total) * best.walk.steps * best.step_price):
            return
        import_in_background()
        if lacking:
            yield Proposal(best.later, lacking)
        search.rounds.spent += price
        seen = search.last.samples.behind(earlier)
        yield Proposal(flow(seen, shared, search.settings.seed) + earlier, total, is_white=True)
        if search.last.price > limits.FLAT * best.price:
            return


def _is_within_reach(best: Round, shared: Array) -> bool:
    """Whether the shared values have most of the misfit, since a flow would move only them."""
    misfits = best.samples.behind(best.stack).misfits()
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
