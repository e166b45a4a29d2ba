"""The pairs of parameters that show why a run went badly."""

from collections.abc import Sequence

import numpy as np

from aestan.common.arrays import Array

_COMPARED_DRAWS = 1000
_LEADERS = 2
_CLEAR = 2.0  # standard errors, beyond what the best of so many values reaches by chance
_RELATED = 0.5  # a correlation


def divergent_pairs(
    table: Array, sizes: Sequence[int], diverged: Array, named: int | None = None
) -> list[tuple[int, int]]:
    """Columns of (chain, draw, column), which holds variables of these `sizes` in turn.

    The first of a pair has the divergences farthest to one side, and the second follows it most.
    The column that the verdict `named` leads.
    """
    flat, count = np.concatenate(table), int(diverged.sum())
    ranks = flat.argsort(axis=0).argsort(axis=0)[diverged.ravel()]
    shares = (ranks + 0.5) / len(flat)
    # On the logistic scale a gathering at the very edge counts most.
    shift = np.abs(np.log(shares / (1 - shares)).mean(axis=0)) * np.sqrt(3 * count) / np.pi
    chance = np.sqrt(2 * np.log(np.repeat(sizes, sizes)))
    score = np.where(np.ptp(flat, axis=0) > 0, shift - chance, -np.inf)
    if named is not None:
        score[named] = np.inf
    variable = np.repeat(np.arange(len(sizes)), sizes)
    leaders = _best_of_each(score, variable)[:_LEADERS]
    leaders = leaders[:1] + [at for at in leaders[1:] if score[at] > _CLEAR]
    # A variable's own values may be tied by its constraint, as in a Cholesky factor.
    apart = [(variable != variable[at]) | (len(sizes) == 1) for at in leaders]
    pairs = [(at, _follower(flat, at, own)[0]) for at, own in zip(leaders, apart, strict=True)]
    return _distinct([*pairs, (leaders[0], leaders[-1])])


def slow_pairs(table: Array, ess: Array) -> list[tuple[int, int]]:
    """The slowest column, if another moves with it, as along a ridge or between modes."""
    if np.isnan(ess).all():
        return []
    follower, strength = _follower(np.concatenate(table), slowest := int(np.nanargmin(ess)))
    return _distinct([(slowest, follower)]) if strength > _RELATED else []


def _best_of_each(score: Array, variable: Array) -> list[int]:
    order = np.argsort(-score)
    return order[np.sort(np.unique(variable[order], return_index=True)[1])].tolist()


def _follower(flat: Array, leader: int, allowed: Array | bool = True) -> tuple[int, float]:
    """The column whose place or spread has the highest rank correlation with the leader."""
    some = flat[:: max(1, len(flat) // _COMPARED_DRAWS)]
    ranks = _standard_ranks(some)
    spreads = _standard_ranks(np.abs(ranks))
    strength = np.abs([ranks[:, leader] @ ranks, ranks[:, leader] @ spreads]).max(axis=0)
    strength[~(allowed & (np.ptp(some, axis=0) > 0))] = strength[leader] = -1
    return int(strength.argmax()), float(strength.max() / len(some))


def _standard_ranks(values: Array) -> Array:
    return ((values.argsort(axis=0).argsort(axis=0) + 0.5) / len(values) - 0.5) * np.sqrt(12)


def _distinct(pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    found = dict[frozenset[int], tuple[int, int]]()
    for pair in pairs:
        found.setdefault(frozenset(pair), pair)
    return [pair for members, pair in found.items() if len(members) == 2]
