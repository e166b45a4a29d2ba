"""Whitening all local parameters together, in a basis that suits every value of the scales.

The layers are, in order: independent Gaussians that follow the scales, the basis, and the way back
to a non-centred form where the program has one.
"""

from contextlib import suppress
from dataclasses import replace
from operator import itemgetter

import numpy as np

from aestan.autoencoder.misfit import Presamples, balanced_scale
from aestan.common.arrays import generator
from aestan.diagnostics.densities import Evaluate
from aestan.layers.layer import PER_PRODUCT, PER_VALUE
from aestan.layers.stack import Stack
from aestan.learning.basis.bases import Basis, dense_basis, sparse_basis
from aestan.learning.basis.drift import drift
from aestan.learning.basis.expansion import Expansion, Form, Whole, expansion, with_own_curvature
from aestan.learning.basis.following import following_scales
from aestan.learning.basis.rescaling import centring
from aestan.learning.hierarchy import Hierarchy
from aestan.learning.probing import Probe, behind, hessian_times

Fitted = tuple[Stack, float]  # layers, and their misfit per value at the pre-samples

_PLAIN = 0.3  # the change in curvature that makes a gauge of a scalar with no bound
_KINKED = 0.5  # misfit per value, above which the draws may show curvature that differences miss
_SCALE_REACH = 0.5
_MOST_REPEATS = 4  # of rows, which the engine may evaluate once
_QUICK_DENSE, _MOST_DENSE = 700, 2500  # values
# A dense basis is exact in a funnel's neck, and often leaves only the scales to be sampled.
_DENSE_IS_WORTH = 1.3


def lowest_price(size: int) -> float:
    """Of the layers for so many values, if their Hessian is sparse."""
    return min(_dense_price(size), 5 * PER_VALUE * size)


class Whitener:
    """Probes again and again as the chains find the centre, but looks for sparsity once.

    `plain` is the price of a gradient, and `affordable` the most that layers may add to it.
    """

    def __init__(
        self, evaluate: Evaluate, parts: Hierarchy, plain: float, affordable: float
    ) -> None:
        self._evaluate, self._parts = evaluate, parts
        self._plain, self._affordable = plain, affordable
        self._forms: dict[bytes, Form | None] = {}

    def layers(self, samples: Presamples) -> Fitted:
        """The misfit is infinite if there are none."""
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return self._layers(samples)
        return Stack(), np.inf

    def _layers(self, samples: Presamples) -> Fitted:
        outer = centring(self._evaluate, samples, self._parts)
        samples, centred = samples.behind(outer), behind(self._evaluate, outer)
        probe = _with_true_gauges(_probe_around(centred, samples, self._parts), self._parts)
        if (key := probe.shared.tobytes()) not in self._forms:
            self._forms[key] = self._form(probe)
        form = self._forms[key]
        if not form or not (found := expansion(probe, form)):
            return Stack(), np.inf
        stack, gap = _best_layers(probe, found, form, samples)
        return drift(samples, stack) + stack + outer, gap

    def _form(self, probe: Probe) -> "Form | None":
        size, plain = len(probe.local), self._plain / _MOST_REPEATS
        dense, least = _dense_price(size), lowest_price(size)
        is_possible = 0 < size <= _MOST_DENSE and dense <= self._affordable
        is_cheap = size <= _QUICK_DENSE and plain + dense < _DENSE_IS_WORTH * (plain + least)
        if dense > least and not (is_possible and is_cheap):
            from aestan.learning.sparsity import find_sparsity

            if found := find_sparsity(probe, self._parts.groups):
                return found
        return Whole() if is_possible else None


def _dense_price(size: int) -> float:
    return size * (PER_PRODUCT * size + 3 * PER_VALUE)


def _best_layers(probe: Probe, found: Expansion, form: Form, samples: Presamples) -> Fitted:
    """Fit the layers, and again with the draws' own curvature if the misfit suggests a kink."""
    plain = _layers(probe, found, form, samples)
    if not _KINKED < plain[1] < np.inf:
        return plain
    kinked = with_own_curvature(probe, found, form, samples)
    if not np.isfinite(kinked.precisions[0]).all():
        return plain
    return min(plain, _layers(probe, kinked, form, samples), key=itemgetter(1))


def _layers(probe: Probe, found: Expansion, form: Form, samples: Presamples) -> Fitted:
    basis: Basis | None
    if isinstance(form, Whole):
        basis = dense_basis(probe, found)
    else:
        basis = sparse_basis(probe, found, form)
    if not basis:
        return Stack(), np.inf
    stack = following_scales(probe, found, form, basis) + basis.stack
    gap = samples.behind(stack).misfits()[probe.local].mean()
    return stack, float(np.nan_to_num(gap, nan=np.inf))


def _probe_around(evaluate: Evaluate, samples: Presamples, parts: Hierarchy) -> Probe:
    centre, sd = samples.points.mean(axis=0), samples.points.std(axis=0)
    centre[parts.shared] = np.median(samples.points[:, parts.shared], axis=0)
    reaches = {
        int(gauge): _SCALE_REACH if gauge in parts.bounded else min(2 * sd[gauge], 1.0)
        for gauge in parts.possible_gauges
    }
    spread = balanced_scale(samples.points, samples.gradients)
    return Probe(evaluate, centre, spread, parts.shared, {g: r for g, r in reaches.items() if r})


def _with_true_gauges(probe: Probe, parts: Hierarchy) -> Probe:
    """What has a bound, or changes the curvature of a variable, stays shared."""
    signs = generator(0, "gauges").choice((-1.0, 1.0), (1, len(probe.centre)))
    signs[:, probe.shared] = 0
    slopes = hessian_times(probe.evaluate, probe.places(), signs * probe.spread)[0][:, 0]
    slopes *= probe.spread
    change = np.zeros(len(probe.reaches))
    for group in parts.groups:
        own = np.linalg.norm((slopes[2::2] - slopes[1::2])[:, group], axis=1)
        change = np.fmax(change, own / np.linalg.norm(slopes[0, group]))
    reaches = {
        gauge: reach
        for (gauge, reach), own in zip(probe.reaches.items(), change, strict=True)
        if gauge in parts.bounded or own > _PLAIN
    }
    return replace(probe, shared=np.array(list(reaches), int), reaches=reaches)
