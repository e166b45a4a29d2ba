"""The steps in order: structure, peak, profiles, and then fits and short rounds in turn."""

from collections.abc import Iterator

import numpy as np

from aestan.autoencoder.misfit import balanced_scale
from aestan.common.arrays import Array, generator
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.general.fitting import Fitter
from aestan.learning.general.locating import Located, located
from aestan.learning.general.profiles import centre_of, profiled
from aestan.learning.general.recentring import SharedDraws, change
from aestan.learning.general.sums import partial_sums
from aestan.learning.hierarchy import Variable, hierarchy
from aestan.learning.probing import behind
from aestan.learning.search import Proposal, Search
from aestan.learning.series import recursions


def proposals(search: Search, variables: list[Variable]) -> Iterator[Proposal]:
    rng, starts = generator(search.settings.seed, "general"), search.chains[:, -1]
    outer, spread = outer_layers(search, variables, starts[0])
    # While the chains are on their way, a second turn from a better place is still to come.
    gradients = limits.MOST_TO_LOCATE // (2 if search.is_early else 1)
    if found := located(search.rounds.probe, outer, variables, starts, spread, rng, gradients):
        yield from fitted(search, found, rng)


def fitted(
    search: Search, found: Located, rng: np.random.Generator, drawn: Array | None = None
) -> Iterator[Proposal]:
    """`drawn` has draws of t, if an earlier fit gives any."""
    best, outer, structure = search.best, found.outer, found.structure
    fitter = Fitter(structure, found.conditionals, search.rounds.gradient_price, rng)
    layer, starts = fitter.layer(found.marginal, 2, drawn), None
    if lacks_draws := bool(best.window) or not best.is_settled:
        z, shared = rng.standard_normal(best.walk.points.shape), len(structure.shared)
        # Many values that all begin too near their centres take several draws to spread out.
        z[:, :shared] *= limits.START
        z[:, shared:] *= max(limits.START, 1 - 2 / np.sqrt(z.shape[1]))
        starts = outer.decode(layer.decode(z))
    for number, total in enumerate(limits.ROUNDS):
        if number or lacks_draws:
            depth, before = limits.DEPTH - (not number), search.last
            yield Proposal(Stack((layer,)) + outer, total, depth, is_white=True, starts=starts)
            is_dropped = search.last.walk is not search.best.walk
            if number and (is_dropped or (fitter.is_dear and search.last.price > before.price)):
                return  # fitting again has only added noise
        samples, starts = search.last.samples.behind(outer), None
        draws = SharedDraws.of(layer, samples)
        marginal = draws.recentred(layer.marginal)
        moved = change(layer.marginal, marginal)
        may_end = number or (lacks_draws and not search.repays(0))
        is_good = may_end and moved < limits.SETTLED_CHANGE and fitter.is_done
        if is_good or total == limits.ROUNDS[-1]:
            return
        if moved > limits.FAR_CHANGE and (centre := centre_of(structure, samples.points)):
            marginal, conditionals = profiled(structure, centre)
            marginal = draws.recentred(marginal)
            fitter.move_to(marginal, conditionals)
        layer = fitter.layer(marginal, limits.BATCHES, draws.t)


def outer_layers(search: Search, variables: list[Variable], point: Array) -> tuple[Stack, Array]:
    """The search's base, the differences of any series and the partial sums of any tie, with the
    spread of each value behind them."""
    best, probe, base = search.best, search.rounds.probe, search.base
    parts = hierarchy(search.target)
    outer = recursions(behind(probe, base), best.samples.behind(base), parts) + base
    outer = partial_sums(behind(probe, outer), outer.encode(point), variables) + outer
    if best.window and not outer:  # each chain's own scales, since the chains are still apart
        spread = np.median(best.walk.inv_metric, axis=0) ** 0.5
    else:
        seen = best.samples.behind(outer)
        spread = balanced_scale(seen.points, seen.gradients)
    return outer, spread
