"""Which values touch which, and which few set the curvature of the others. Probing tells both."""

from dataclasses import dataclass

import numpy as np

from aestan.common import progress
from aestan.common.arrays import Array, generator
from aestan.diagnostics.densities import Evaluate
from aestan.learning import limits
from aestan.learning.general.hessians import Hessians, hessians_of
from aestan.learning.hierarchy import Variable, indices_of
from aestan.learning.probing import Probe, hessian_times
from aestan.learning.sparsity import find_sparsity

_BY_CHANCE = 16  # four SDs of a sum of changes that have random signs, squared


@dataclass(frozen=True)
class Structure:
    shared: Array  # indices into u
    sd: Array  # of each, roughly
    stride: Array  # the most that a search moves each at once
    rate: Array  # of each in the hidden units: an interval's value is a tanh of half of it
    hessians: Hessians  # of the others
    variable_of: Array  # the number of each value's variable
    is_smoothed: bool = False  # whether x is centred on average, and not at its mode


def find_structure(
    evaluate: Evaluate, point: Array, spread: Array, variables: list[Variable], known: Array
) -> Structure | None:
    """None if nothing sets the curvature, or if its factor is too full to follow anything.

    `known` are values that set it elsewhere.
    """
    progress.doing("Probing which parameters set the curvature")
    size, every = len(point), np.arange(len(point))
    if len(variables) < 2:
        return None
    probe = Probe(evaluate, point, spread, every[:0], {})
    found = find_sparsity(probe, [one.span for one in variables], limits.MOST_COLOURS)
    if not found or found.ties.size:
        return None
    by_size = sorted(variables, key=lambda one: one.size)
    totals = np.cumsum([one.size for one in by_size])
    candidates = [
        one
        for one, total in zip(by_size, totals, strict=True)
        if one.size <= limits.LONGEST_CANDIDATE and total <= limits.MOST_CANDIDATES
    ]
    pattern = found.matrix(np.ones(len(found.rows))) > 0
    if not (whole := hessians_of(evaluate, every, spread, pattern, _mask(candidates, size))):
        return None
    scales, entries = whole.at(point[None])
    if not (np.isfinite(scales).all() and np.isfinite(entries).all()):
        return None
    units = np.minimum(scales[np.argsort(whole.places), 0], 10 * spread)
    hinted = [one for one in candidates if one.is_constrained and one.size <= limits.LONGEST_HINT]
    change, sd = _changes(whole, point, scales[:, 0], entries, candidates, hinted)
    change[known] = np.maximum(change[known], 2 * limits.LEAST_CHANGE)
    change[_mask(hinted, size)] = np.inf
    count = min((change > limits.LEAST_CHANGE).sum(), limits.MOST_SHARED)
    shared = np.sort(np.argsort(-change, kind="stable")[:count])
    if not 0 < count < size:
        return None
    rest = hessians_of(evaluate, np.delete(every, shared), units, pattern, every < 0)
    if not rest or rest.colours > limits.MOST_COLOURS:
        return None
    # A constrained value is on a logarithmic scale, where one is far whatever the model.
    stride = np.where(_mask([one for one in variables if one.is_constrained], size), 1, 5 * sd)
    variable_of = np.repeat(np.arange(len(variables)), [one.size for one in variables])
    rate = np.where(_mask([one for one in variables if one.is_interval], size), 0.5, 1)
    sd = np.minimum(sd, stride / 5)
    return Structure(shared, sd[shared], stride[shared], rate[shared], rest, variable_of)


def _changes(
    whole: Hessians,
    point: Array,
    scales: Array,
    entries: Array,
    candidates: list[Variable],
    hinted: list[Variable],
) -> tuple[Array, Array]:
    """For each candidate, the squared change in the others' curvature over one SD, and that SD.

    The others move along, as their regression on it has them. So an intercept, which only trades
    places with the group effects, changes nothing, while a scale does in any spelling.
    """
    size, ordering, places = len(point), whole.ordering, whole.places
    _, links, [core] = ordering.reduced(entries)
    units, top = scales[np.argsort(places)], places[: ordering.core]
    is_held = _mask([*hinted, *(one for one in candidates if one.size == 1)], size)
    change, sd = np.zeros(size), np.ones(size)
    signs = generator(0, "structure").choice((-1.0, 1.0), size)

    def changed(moves: Array, seen: Array) -> Array:
        along = (signs * units * seen)[None]
        up, down = (
            hessian_times(whole.evaluate, point + m, along)[0][:, 0] for m in (moves, -moves)
        )
        return np.clip((up - down) * units * seen / 2, -1, 1)  # a few wild values prove nothing

    # Where the effects are far from Gaussian, any move changes their curvature.
    roughness = np.nan_to_num((changed(signs[None, ::-1] * units * ~is_held, ~is_held) ** 2).mean())
    for variable in candidates:
        is_own = _mask([variable], size)
        own, free = np.flatnonzero(is_own[top]), np.flatnonzero(~(is_own | is_held)[top])
        moves = np.zeros((size, len(own)))
        moves[own] = np.eye(len(own))
        loaded = core[np.ix_(free, free)] + 1e-9 * np.eye(len(free))
        moves[free] = -np.linalg.solve(loaded, core[np.ix_(free, own)])
        lengths = np.abs(np.vecdot(core[own], moves[: len(core)].T)) ** -0.5
        moves = ordering.down(moves * lengths, links)[np.argsort(places)].T * units
        sd[top[own]] = lengths * units[top[own]]
        if variable not in hinted:
            seen = ~(is_own | _mask(hinted, size)) & ~is_held | is_own & (variable.size == 1)
            found = changed(moves, seen)
            total = np.vecdot(found, found)
            in_step = ((found @ signs) ** 2 - _BY_CHANCE * total) / max(seen.sum(), 1)
            floor = limits.ROUGHNESS * roughness if variable.size > 1 else 0
            change[top[own]] = np.nan_to_num(np.maximum(in_step, total - floor), nan=1e9)
    return change, np.nan_to_num(sd, nan=1, posinf=1)


def _mask(variables: list[Variable], size: int) -> Array:
    return np.isin(np.arange(size), indices_of(variables))
