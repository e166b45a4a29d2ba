"""Whether a scale has mass so near zero that neither the chains nor the layers got there.

Laplace's approximation integrates the other values out, whatever coordinates were sampled.
"""

from contextlib import suppress

import numpy as np

from aestan.common import meter
from aestan.common.arrays import Array
from aestan.control.budget import for_a_check
from aestan.diagnostics import tails
from aestan.diagnostics.modes import spots
from aestan.diagnostics.priors import Priors
from aestan.learning import limits
from aestan.learning.hierarchy import hierarchy, variables
from aestan.sampling.target import Target

_DRAWS, _POINTS = 400, 12
_SKEWED = 0.3  # a log scale that may be near zero has more


def plateaus(target: Target, draws: Array) -> Array:
    """For each value of (chains, draws, u), the share of the mass on a plateau that they miss."""
    shares, some, own = np.zeros(draws.shape[2]), spots(draws, _DRAWS), variables(target)
    if len(own) < 2 or not len(scales := _loose_scales(target, some)):
        return shares
    # SciPy's sparse matrices take as long to import as a small fit does.
    from aestan.learning.general.profiles import centre_of, profiles_of
    from aestan.learning.general.structure import find_structure

    with suppress(meter.OverBudget, np.linalg.LinAlgError), meter.allowing(for_a_check()):
        structure = find_structure(target.probe, some[0], some.std(axis=0), own, scales[:0])
        if structure and (peak := centre_of(structure, some)):
            for at in np.flatnonzero(np.isin(structure.shared, scales)):
                [profile], _ = profiles_of(structure, peak, np.array([at]), tails.DEEPEST, _POINTS)
                column = structure.shared[at]
                offsets = draws[..., column] - peak.at.points[0, column]
                shares[column] = tails.on_plateau(offsets, profile)
    return shares


def _loose_scales(target: Target, draws: Array) -> Array:
    """Values that are declared as scales or are skewed like them, if the data leave them wide."""
    parts = hierarchy(target)
    own = draws[:, parts.possible_gauges] - draws[:, parts.possible_gauges].mean(axis=0)
    is_skewed = np.abs((own**3).mean(axis=0)) > _SKEWED * own.std(axis=0) ** 3
    is_scale = is_skewed | np.isin(parts.possible_gauges, parts.bounded)
    priors = Priors(target.problem.program)
    for variable in variables(target):
        if priors.has_ordinary_prior(variable.name):  # which makes no plateau
            is_scale &= ~np.isin(parts.possible_gauges, variable.indices)
    return parts.possible_gauges[is_scale & (own.std(axis=0) > limits.WIDE)]
