"""The steps in order: structure, peak, profiles, and then fits and short rounds in turn."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.engines.base import ChainDied
from aestan.layers.marginal import Marginal
from aestan.layers.stack import Stack
from aestan.learning.curvature import Evaluate, behind
from aestan.learning.descent import Window
from aestan.learning.general import limits
from aestan.learning.general.fitting import Fitter
from aestan.learning.general.laplace import Conditionals
from aestan.learning.general.profiles import Peak, centre_of, find_peak, leads_to_peak, profiled
from aestan.learning.general.recentring import SharedDraws, change
from aestan.learning.general.shear import shear
from aestan.learning.general.structure import Structure, find_structure
from aestan.learning.hierarchy import Variable, variables
from aestan.learning.rounds import FIRST_DEPTH, SETTLED, Round, Rounds
from aestan.sampling.target import BadRewrite


def general(rounds: Rounds, window: Window) -> Round | None:
    """The last round in the general layer. None where the posterior does not have its form."""
    with np.errstate(all="ignore"), suppress(BadRewrite, ChainDied, np.linalg.LinAlgError):
        return _learned(rounds, window)
    return None


def _learned(rounds: Rounds, window: Window) -> Round | None:
    walk, rng = window.walk, generator(rounds.settings.seed, "general")
    chains = np.concatenate([window.draws, window.dropped])
    own, spread = variables(rounds.target), np.median(walk.inv_metric, axis=0) ** 0.5
    if not (located := _located(rounds.probe, own, chains[:, -1], spread, rng)):
        return None
    structure, peak, marginal, found = located
    outer, start = shear(structure, peak.at, found), peak.at.points
    if outer and (
        located := _located(behind(rounds.probe, outer), own, outer.encode(start), spread, rng)
    ):
        structure, peak, marginal, found = located
    else:
        outer = Stack()
    fitter = Fitter(structure, found, rng)
    layer, last = fitter.layer(marginal, batches=2), None
    # The rounds start afresh from the layer, so a chain that was bound elsewhere must be heard.
    rounds.witness(chains[~leads_to_peak(structure, peak, outer.encode(chains[:, -1]))])
    z = limits.START * rng.standard_normal(walk.points.shape)
    walk = replace(walk, points=outer.decode(layer.decode(z)))
    for total in limits.ROUNDS:
        new = rounds.run_whitened(Stack((layer,)) + outer, walk, total, FIRST_DEPTH - (not last))
        if last and last.rhat < SETTLED:
            new = replace(new, samples=last.samples.followed_by(new.samples))
        samples = new.samples.behind(outer)
        draws = SharedDraws.of(layer, samples)
        marginal, last, walk = draws.recentred(layer.marginal), new, new.walk
        moved = change(layer.marginal, marginal)
        if (moved < limits.SETTLED_CHANGE and fitter.is_done) or total == limits.ROUNDS[-1]:
            break
        if moved > limits.FAR_CHANGE and (centre := centre_of(structure, samples.points)):
            marginal, found = profiled(structure, centre)
            marginal = draws.recentred(marginal)
            fitter.move_to(marginal, found)
        layer = fitter.layer(marginal, limits.BATCHES)
    later = Stack((replace(layer, hidden=replace(layer.hidden, marginal=marginal)),)) + outer
    return replace(new, later=later, kept=later)


def _located(
    evaluate: Evaluate, own: list[Variable], starts: Array, spread: Array, rng: np.random.Generator
) -> tuple[Structure, Peak, Marginal, Conditionals] | None:
    """Probed anew beside the peak, since far from it a link can vanish or a scale lie idle."""
    point = starts[np.nan_to_num(evaluate(starts)[0], nan=-np.inf).argmax()]
    structure, located = find_structure(evaluate, point, spread, own), None
    for _ in range(limits.PEAKS):
        if not (structure and (peak := find_peak(structure, starts))):
            break
        starts, spread = peak.at.points, structure.hessians.units.copy()
        spread[structure.hessians.places] = np.exp(peak.at.log_scales[0])
        beside = starts[0] + spread * rng.standard_normal(len(spread))
        if not located and (again := find_structure(evaluate, beside, spread, own)):
            is_same = np.array_equal(again.shared, structure.shared)
            if not is_same or again.hessians.links > structure.hessians.links:
                structure = again
                if not (peak := find_peak(structure, starts)):
                    break
        marginal, found = profiled(structure, peak)
        located = structure, peak, marginal, found
        if found.heights.max() < peak.at.heights[0] + limits.VALLEY:
            break
        starts = found.highest.points
    return located
