"""Ridges: values that range widely, but only together.

For a normal posterior with covariance C and precision H, the terms −H_ij C_ij / (H_ii C_ii) over
j ≠ i add up to the share of value i's variance that the others explain. So they tell which others.
The gradients' covariance is H.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.geometry import Geometry
from aestan.diagnostics.places import Places, roughly

_MOST_PER_GROUP = 64  # values whose partners are sought
_GROUP_SHARE, _VALUE_SHARE, _MOST_OF_IT = 0.15, 0.1, 0.7
_BEYOND_CHANCE = 5.0  # standard errors of a correlation


@dataclass(frozen=True)
class Tie:
    """One value, and those that must move with it. On a sharply curved ridge none may show."""

    column: int
    tightness: float
    partners: frozenset[int]

    def described(self, places: Places) -> str:
        return (
            f"{places.listed([self.column])} ranges {roughly(self.tightness)} times more widely "
            "than it can with the others fixed."
        )


@dataclass(frozen=True)
class Ridge:
    columns: frozenset[int]
    tightest: Tie


def ties(geometry: Geometry, is_chosen: Array) -> list[Tie]:
    """Of the chosen columns, the tightest first."""
    groups, tightness = geometry.places.groups.values(), geometry.tightness
    ranked = (own[np.argsort(-tightness[own], kind="stable")] for own in groups)
    seeds = np.concatenate([own[is_chosen[own]][:_MOST_PER_GROUP] for own in ranked])
    x = _tamed(geometry.deviations * geometry.stiffness, geometry.tightness)
    g = _tamed(geometry.gradients / np.where(geometry.stiffness > 0, geometry.stiffness, np.inf), 1)
    own, own_size = g[:, seeds], np.linalg.norm(g[:, seeds], axis=0)
    slopes = x.T @ x[:, seeds] / (x[:, seeds] ** 2).sum(axis=0)
    slopes[seeds, np.arange(len(seeds))] = 0
    shares = -slopes * (g.T @ own) / own_size**2
    partners = [set[int]() for _ in seeds]
    for group in groups:
        pull = g[:, group] @ slopes[group]
        correlation = -(pull * own).sum(axis=0) / (np.linalg.norm(pull, axis=0) * own_size + 1e-300)
        total = shares[group].sum(axis=0)
        is_real = correlation * np.sqrt(len(g)) > _BEYOND_CHANCE
        for at in np.flatnonzero(is_real & (total > _GROUP_SHARE)):
            main = group[shares[group, at] > _VALUE_SHARE]
            is_few = shares[main, at].sum() > _MOST_OF_IT * total[at] and len(main) < len(group) / 2
            partners[at].update((main if is_few else _sharing(group, shares[:, at])).tolist())
    found = (
        Tie(int(seed), float(tightness[seed]), frozenset(others - {seed}))
        for seed, others in zip(seeds, partners, strict=True)
    )
    return sorted(found, key=lambda tie: -tie.tightness)


def ridges(found: Iterable[Tie]) -> list[Ridge]:
    """Ties that have a value in common, joined. So are those that have no partner."""
    joined: list[Ridge] = []
    for tie in found:
        joined = _with(joined, Ridge(tie.partners | {tie.column}, tie))
    alone = [ridge for ridge in joined if len(ridge.columns) == 1]
    joined = [ridge for ridge in joined if len(ridge.columns) > 1]
    joined += [_union(alone)] if len(alone) > 1 else []
    return sorted(joined, key=lambda ridge: -ridge.tightest.tightness)


def _with(joined: list[Ridge], new: Ridge) -> list[Ridge]:
    met = [ridge for ridge in joined if ridge.columns & new.columns]
    return [*(ridge for ridge in joined if ridge not in met), _union([*met, new])]


def _union(parts: list[Ridge]) -> Ridge:
    tightest = max((part.tightest for part in parts), key=lambda tie: tie.tightness)
    return Ridge(frozenset().union(*(part.columns for part in parts)), tightest)


def _sharing(group: Array, shares: Array) -> Array:
    """Where many share in a tie: all of a long group, or those of a short one that matter."""
    own = shares[group]
    return group if len(group) * _VALUE_SHARE > 1 else group[own > _VALUE_SHARE * own.mean()]


def _tamed(rows: Array, sizes: Array | float) -> Array:
    """With outlying rows shrunk as a whole, which keeps any linear relation among the columns."""
    lengths = np.abs(rows / np.where(sizes, sizes, np.inf)).max(axis=1, keepdims=True)
    return rows / np.maximum(lengths / (2 * np.median(lengths) + 1e-300), 1)
