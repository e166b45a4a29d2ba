"""Divergences at points where the density is ordinary but Stan cannot compute its gradient.

No step size helps, and the draws lack all that lies beyond such points.
"""

from contextlib import suppress

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError
from aestan.diagnostics.check import DIVERGED, Verdict
from aestan.engines.base import DIVERGING, Chains
from aestan.engines.messages import nan_gradient
from aestan.engines.retrace import retrace
from aestan.output.labels import coordinate_names
from aestan.sampling.draws import Drawer
from aestan.storage.record import Record

_TRAJECTORIES = 16
_STARTS = 50  # of the divergent draws
_ORDINARY = 10.0  # the most that a log density may lie below those of the trajectories' starts


def name_the_cause(verdict: Verdict, drawer: Drawer, record: Record) -> bool:
    """If NaN gradients are why the pending draws diverged, say so first, and in place of advice."""
    if not (verdict.divergences and record.state.pending_divergences):
        return False
    columns = np.zeros(0, int)
    with suppress(AestanError), np.errstate(all="ignore"):  # the points are not the sampler's own
        columns = _without_gradient(drawer, record)
    if not len(columns):
        return False
    cause = nan_gradient(list(np.array(coordinate_names(record))[columns])).replace("\n", " ")
    for messages in (verdict.failures, verdict.warnings):
        for message in [message for message in messages if DIVERGED in message]:
            messages.remove(message)
            messages.insert(0, f"{message.partition(DIVERGED)[0]}{DIVERGED} At some, {cause}")
    return True


def _without_gradient(drawer: Drawer, record: Record) -> Array:
    """The entries of θ whose gradient is not finite somewhere along new trajectories."""
    loaded, walk = drawer.loaded, record.state.walk
    assert walk
    found, floors = list[Array](), list[float]()

    def evaluate(z: Array) -> tuple[Array, Array]:
        density, gradients = loaded.model.log_density(z)
        floors.append(density.min(initial=np.inf) - _ORDINARY)
        found.append(z[(density > floors[0]) & ~np.isfinite(gradients).all(axis=1)])
        return density, gradients

    retrace(_divergent(record, walk.inv_metric), _TRAJECTORIES, evaluate, walk.stream, boldest=1.5)
    if not len(z := np.concatenate(found)):
        return np.zeros(0, int)
    theta = loaded.stack.path(z, np.random.default_rng(walk.stream), proven_only=True).end
    density, gradients = loaded.original.model.log_density(theta)
    return np.flatnonzero(~np.isfinite(gradients[np.isfinite(density)]).all(axis=0))


def _divergent(record: Record, inv_metric: Array) -> Chains:
    """Some draws that diverged, each as a chain of one."""
    points, stats, chains = [], [], []
    for block, table in record.state.pending:
        chain, draw = np.nonzero(table[..., DIVERGING])
        some = slice(None, None, 1 + len(chain) // _STARTS)
        points.append(block[chain[some], draw[some], None])
        stats.append(table[chain[some], draw[some], None])
        chains.append(chain[some])
    metrics = inv_metric[np.concatenate(chains)]
    return Chains(np.concatenate(points), np.concatenate(stats), np.ones(len(metrics)), metrics)
