"""How the curvature follows the scales.

Given the shared parameters t, the gradient of the local ones c is taken to be

    Σ wₖ·(pulls[k]·(t, 1) − precisions[k]·c),  where w = exp(powers·t),

with t and c measured from a centre. That is exact for Gaussian effects and a Gaussian likelihood.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array
from aestan.learning.probing import Measured, Probe, unit_rows

if TYPE_CHECKING:  # importing SciPy's sparse matrices takes as long as a small fit
    from aestan.learning.sparsity import Sparsity

Form: TypeAlias = "Whole | Sparsity"

_ROUNDING = 1e-6  # as a share of the precision
_POWERS = 0.02, 4.0  # the least and the most, per reach


@dataclass(frozen=True)
class Expansion:
    """The first term has the power zero. A diagonal precision is one column."""

    powers: Array
    precisions: Array
    pulls: Array


class Whole:
    """A precision is kept as a full matrix. `Sparsity` has the same methods for a sparse one."""

    def measured(self, probe: Probe, places: Array) -> Measured:
        local = probe.local
        directions = unit_rows(len(probe.centre), np.concatenate([local, probe.shared]))
        found = [probe.slopes(place[None], directions) for place in places]
        slopes, values = (np.concatenate(parts) for parts in zip(*found, strict=True))
        precisions = -slopes[..., : len(local)] / probe.spread[local]
        return (precisions + precisions.mT) / 2, slopes[..., len(local) :], values

    def units(self, precision: Array) -> Array:
        sizes = np.sqrt(np.abs(precision.diagonal()))
        return np.outer(sizes, sizes)

    def times(self, precision: Array, vectors: Array) -> Array:
        return vectors @ precision

    def of_diagonal(self, diagonal: Array) -> Array:
        return np.diag(diagonal)


def with_own_curvature(
    probe: Probe, found: Expansion, form: Form, samples: Presamples
) -> Expansion:
    """With the diagonal that draws show and differences miss, as at a Laplace prior's kink."""
    offsets = samples.points - probe.centre
    t, local = offsets[:, probe.shared], offsets[:, probe.local]
    missed = samples.gradients[:, probe.local].copy()
    for weights, precision, pulls in zip(
        np.exp(found.powers @ t.T), found.precisions, found.pulls, strict=True
    ):
        own = t @ pulls[:, :-1].T + pulls[:, -1] - form.times(precision, local)
        missed -= weights[:, None] * own
    slopes = np.nan_to_num((missed * (local - local.mean(axis=0))).mean(axis=0) / local.var(axis=0))
    precisions, pulls = found.precisions.copy(), found.pulls.copy()
    precisions[0] += form.of_diagonal((-slopes).clip(0))
    pulls[0, :, -1] += (missed + (-slopes).clip(0) * local).mean(axis=0)
    return Expansion(found.powers, precisions, pulls)


def expansion(probe: Probe, form: Form) -> Expansion | None:
    """A change that is no power of a scale gets the nearest term that is."""
    precisions, by_shared, values = form.measured(probe, probe.places())
    pulls = np.concatenate([by_shared / probe.spread[probe.shared], values[..., None]], axis=2)
    units = form.units(precisions[0])
    if not (np.isfinite(pulls[0]).all() and np.isfinite(precisions[0]).all() and units.all()):
        return None
    powers, terms = [np.zeros(len(probe.shared))], [(precisions[0], pulls[0])]
    for number, (gauge, reach) in enumerate(probe.reaches.items()):
        down, up = 2 * number + 1, 2 * number + 2
        below, above = ((precisions[at] - precisions[0]) / units for at in (down, up))
        power, change = _power(below, above), np.abs(above - below).max()
        if _ROUNDING < change < np.inf and np.isfinite(pulls[up] - pulls[down]).all():
            power = np.copysign(np.clip(abs(power), *_POWERS), power)
            term = [(part[up] - part[down]) / (2 * np.sinh(power)) for part in (precisions, pulls)]
            powers.append(power / reach * (probe.shared == gauge))
            terms = [(terms[0][0] - term[0], terms[0][1] - term[1]), *terms[1:], (term[0], term[1])]
    through_weights = np.append(np.any(powers, axis=0), False)
    found, pulls = (np.array(parts) for parts in zip(*terms, strict=True))
    return Expansion(np.array(powers), found, pulls * ~through_weights)


def _power(down: Array, up: Array) -> float:
    """r, if a matrix changes by A·(e⁻ʳ − 1) and A·(eʳ − 1). Otherwise zero."""
    overlap = -float(np.vdot(down, up))
    return float(np.log(np.vdot(up, up) / overlap)) if overlap > 0 else 0.0
