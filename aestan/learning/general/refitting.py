"""The general layer for a posterior that is like an earlier one, whose draws are given in u.

Shared values keep their names when groups come, go or are renumbered, so the draws tell where they
lie. The others need no matching: Newton's method finds them anew at each t.
"""

from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.general.laplace import conditionals
from aestan.learning.general.locating import Located, located
from aestan.learning.general.profiles import centre_of
from aestan.learning.general.steps import fitted, outer_layers
from aestan.learning.general.structure import find_structure
from aestan.learning.hierarchy import variables
from aestan.learning.pilot import Pilot, Proposals
from aestan.learning.probing import behind


def beats_chains(pilot: Pilot, outer: Stack, shared: Array, draws: Array) -> bool:
    """Whether Laplace's marginal is about as high at the draws as at any of the pilot's chains."""
    points, chains = outer.encode(draws), outer.encode(pilot.ends)
    evaluate, own = behind(pilot.target.probe, outer), variables(pilot.target)
    structure = find_structure(evaluate, points[0], points.std(axis=0), own, shared)
    if not (structure and (peak := centre_of(structure, points))):
        return False
    rival = conditionals(structure, chains).heights.max()
    return bool(rival < peak.at.heights[0] + limits.VALLEY)


def refitted(pilot: Pilot, draws: Array) -> tuple[Array, Proposals | None]:
    """The shared values that still lie where the draws have them, and the proposals."""
    rng, own = generator(pilot.settings.seed, "refit"), variables(pilot.target)
    outer, _ = outer_layers(pilot, own, draws[0])
    starts, spread = np.vstack([draws[:1], pilot.ends]), outer.encode(draws).std(axis=0)
    if not (found := located(pilot.target, outer, own, starts, spread, rng)):
        return np.zeros(0, int), None
    w, is_near = _straightened(found, draws, rng)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(w.T)))
    marginal = replace(found.marginal, shift=w.mean(axis=0), root=root)
    proposals = fitted(pilot, replace(found, marginal=marginal), rng, marginal.bent(w)[0])
    return found.structure.shared[is_near], proposals


def _straightened(found: Located, draws: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The draws of each shared value that are near Laplace's marginal, or else that one's own.

    Only draws show how far Laplace's is off, so these save the trial that would.
    """
    marginal = found.marginal
    w = marginal.straightened(found.outer.encode(draws)[:, found.structure.shared])
    own = marginal.mixed(rng.standard_normal(w.shape))
    moved = np.abs(w.mean(axis=0) - own.mean(axis=0)) / own.std(axis=0) / 3
    is_near = np.maximum(moved, np.abs(np.log(w.std(axis=0) / own.std(axis=0)))) < limits.FAR_CHANGE
    return np.where(is_near, w, own), is_near
