"""Probing the posterior by differences of gradients, which see deeper than draws do.

Given the shared parameters t, the gradient of the local ones c is taken to be

    Σ wₖ·(pulls[k]·(t, 1) − precisions[k]·c),  where w = exp(powers·t),

with t and c measured from a centre. That is exact for Gaussian effects and a Gaussian likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluation

Evaluate = Callable[[Array], Evaluation]

_DIFFERENCE = 1e-4  # in SDs
_FAINTEST_TERM = 1e-3  # as a share of the precision
_LARGEST_POWER = 4.0  # per reach


@dataclass(frozen=True)
class Probe:
    """Where to probe. `reaches` is how far to move each gauge, by its index."""

    evaluate: Evaluate
    centre: Array
    spread: Array
    shared: Array
    reaches: dict[int, float]

    @property
    def local(self) -> Array:
        return np.setdiff1d(np.arange(len(self.centre)), self.shared)

    def places(self) -> Array:
        """The centre, then one place below it and one above for each gauge."""
        places = np.tile(self.centre, (1 + 2 * len(self.reaches), 1))
        for number, (gauge, reach) in enumerate(self.reaches.items()):
            places[2 * number + 1 : 2 * number + 3, gauge] += -reach, reach
        return places

    def slopes(self, places: Array, directions: Array) -> tuple[Array, Array]:
        """At each place, the local gradients' slopes along directions in SDs, and their values."""
        steps = np.vstack([_DIFFERENCE * directions * self.spread, 0 * self.centre])
        found = self.evaluate(np.concatenate(places[:, None] + steps))[1][:, self.local]
        found = found.reshape(len(places), len(steps), -1)
        return (found[:, :-1] - found[:, -1:]).mT / _DIFFERENCE, found[:, -1]


@dataclass(frozen=True)
class Expansion:
    """The first term has the power zero. A diagonal precision is one column."""

    powers: Array
    precisions: Array
    pulls: Array


def diagonal_expansion(
    probe: Probe, groups: list[slice], rng: np.random.Generator
) -> Expansion | None:
    """One random direction per variable, which is exact if its elements do not touch each other."""
    signs = np.zeros((len(groups), len(probe.centre)))
    for row, group in zip(signs, groups, strict=True):
        row[group] = rng.choice((-1, 1), len(row[group]))
    slopes, values = probe.slopes(probe.places(), np.vstack([signs, _unit(probe, probe.shared)]))
    own = (slopes[..., : len(groups)] * (signs / probe.spread)[:, probe.local].T).sum(axis=2)
    return _expansion(probe, -own[..., None], slopes[..., len(groups) :], values)


def dense_expansion(probe: Probe) -> Expansion | None:
    return _expansion(probe, *_dense_slopes(probe, probe.places()))


def averaged(probe: Probe, found: Expansion, draws: Array) -> Expansion:
    """With the mean curvature at some draws, where the centre's is not typical of them."""
    places = draws.copy()
    places[:, probe.shared] = probe.centre[probe.shared]
    precisions, _, values = _dense_slopes(probe, places)
    mean = precisions.mean(axis=0)
    value = values.mean(axis=0) + mean @ (places.mean(axis=0) - probe.centre)[probe.local]
    precisions, pulls = found.precisions.copy(), found.pulls.copy()
    precisions[0] += mean - precisions.sum(axis=0)
    pulls[0, :, -1] += value - pulls[..., -1].sum(axis=0)
    return Expansion(found.powers, precisions, pulls)


def _dense_slopes(probe: Probe, places: Array) -> tuple[Array, Array, Array]:
    local = probe.local
    directions = _unit(probe, np.concatenate([local, probe.shared]))
    found = [probe.slopes(place[None], directions) for place in places]
    slopes, values = (np.concatenate(parts) for parts in zip(*found, strict=True))
    precisions = -slopes[..., : len(local)] / probe.spread[local]
    return (precisions + precisions.mT) / 2, slopes[..., len(local) :], values


def _unit(probe: Probe, indices: Array) -> Array:
    return 1.0 * (indices[:, None] == np.arange(len(probe.centre)))


def _expansion(
    probe: Probe, precisions: Array, by_shared: Array, values: Array
) -> Expansion | None:
    """From what was found at each of the probe's places."""
    is_matrix = precisions.shape[1] == precisions.shape[2]
    diagonal = precisions[0].diagonal() if is_matrix else precisions[0, :, 0]
    pulls = np.concatenate([by_shared / probe.spread[probe.shared], values[..., None]], axis=2)
    if not (np.isfinite(pulls[0]).all() and np.isfinite(precisions[0]).all() and diagonal.all()):
        return None
    sizes = np.sqrt(np.abs(diagonal))
    units = np.outer(sizes, sizes) if is_matrix else sizes[:, None] ** 2
    powers, terms = [np.zeros(len(probe.shared))], [(precisions[0], pulls[0])]
    for number, (gauge, reach) in enumerate(probe.reaches.items()):
        down, up = 2 * number + 1, 2 * number + 2
        power = _power(*((precisions[at] - precisions[0]) / units for at in (down, up)))
        if power and np.isfinite(pulls[up] - pulls[down]).all():
            term = [(part[up] - part[down]) / (2 * np.sinh(power)) for part in (precisions, pulls)]
            powers.append(power / reach * (probe.shared == gauge))
            terms = [(terms[0][0] - term[0], terms[0][1] - term[1]), *terms[1:], (term[0], term[1])]
    through_weights = np.append(np.any(powers, axis=0), False)
    found, pulls = (np.array(parts) for parts in zip(*terms, strict=True))
    return Expansion(np.array(powers), found, pulls * ~through_weights)


def _power(down: Array, up: Array) -> float:
    """r, if a matrix changes by A·(e⁻ʳ − 1) and A·(eʳ − 1). Otherwise zero."""
    overlap = -float(np.vdot(down, up))
    if not (np.abs(up - down).max() > _FAINTEST_TERM and overlap > 0):
        return 0.0
    power = float(np.log(np.vdot(up, up) / overlap))
    return power if 0.02 < abs(power) < _LARGEST_POWER else 0.0
