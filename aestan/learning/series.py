"""Series that a program builds from shocks. Each shock touches all the others, but the series'
own values touch only their neighbours, so learners look behind a layer of differences."""

from dataclasses import replace

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array, generator
from aestan.diagnostics.densities import Evaluate
from aestan.layers import Differences
from aestan.layers.differences import features
from aestan.layers.stack import Stack
from aestan.learning.hierarchy import Hierarchy
from aestan.learning.probing import Probe, unit_rows

_SHORTEST, _PLACES = 48, 6
_WINDOW, _LONGEST_LAG, _EXACT = 11, 4, 1e-5


@np.errstate(all="ignore")
def recursions(evaluate: Evaluate, samples: Presamples, parts: Hierarchy) -> Stack:
    spread = np.maximum(samples.points.std(axis=0), 1)
    probe = Probe(evaluate, samples.points[-1], spread, parts.shared, {})
    return sum((recursion(probe, group) for group in parts.groups), Stack())


def recursion(probe: Probe, group: slice) -> Stack:
    """For a series that is built from shocks, such as a cumulative sum or an autoregression.

    A variable may hold many short series, so a few places in it are tried.
    """
    if group.stop - group.start < _SHORTEST:
        return Stack()
    shocks = generator(0, "series").integers(group.start + _WINDOW, group.stop - _WINDOW, _PLACES)
    found = next(filter(None, (_coefficients(probe, int(shock)) for shock in shocks)), None)
    return Stack((Differences(np.arange(group.start, group.stop), *found),) if found else ())


def _coefficients(probe: Probe, shock: int) -> tuple[Array, Array] | None:
    """The shared values that the recursion follows, and how.

    A shock moves only later values. So its effect on the gradients of earlier shocks obeys the
    series' own recursion, backward in time.
    """

    def effects(places: Array) -> Array:
        found = probe.slopes(places, unit_rows(len(probe.centre), np.array([shock])))[0]
        at = np.searchsorted(probe.local, shock)
        return found[:, at - _WINDOW : at + _WINDOW, 0]

    [own] = effects(probe.centre[None])
    # A term in the variable's sum has one effect on both sides.
    is_tie = np.isclose(own[-1], own[0], _EXACT, 0)
    if is_tie or not (np.isfinite(own).all() and own[:_WINDOW].all()):
        return None
    lags = next((n for n in range(1, _LONGEST_LAG + 1) if _fitted(own, n)[1] < _EXACT), 0)
    places = replace(probe, reaches=dict.fromkeys(map(int, probe.shared), 0.5)).places()
    if not lags or not np.isfinite(moved := effects(places)).all():
        return None
    values = np.array([_fitted(one, lags)[0] for one in moved])
    shared = probe.shared[np.abs(values[2::2] - values[1::2]).max(axis=1) > 10 * _EXACT]
    coefficients = np.linalg.lstsq(features(places[:, shared]), values, rcond=_EXACT)[0].T
    # Rounding errors would add up along a cumulative sum.
    return shared, coefficients if len(shared) else coefficients.round(5)


def _fitted(effects: Array, lags: int) -> tuple[Array, float]:
    """The recursion's coefficients, and its relative error."""
    runs = np.lib.stride_tricks.sliding_window_view(effects[:_WINDOW], lags + 1)
    found = np.linalg.lstsq(runs[:, 1:], runs[:, 0])[0]
    return found, float(
        np.linalg.norm(runs[:, 1:] @ found - runs[:, 0]) / np.linalg.norm(runs[:, 0])
    )
