"""The steps in order: structure, peak, profiles, and then fits and trials in turn."""

import numpy as np

from aestan.autoencoder.misfit import balanced_scale
from aestan.common.arrays import Array, generator
from aestan.layers.sparse import PER_LINK
from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.general.fitting import Fitter
from aestan.learning.general.locating import Located, located
from aestan.learning.general.profiles import centre_of, profiled
from aestan.learning.general.recentring import SharedDraws, change
from aestan.learning.general.sums import partial_sums
from aestan.learning.hierarchy import Variable, hierarchy
from aestan.learning.pilot import Pilot, Proposal, Proposals
from aestan.learning.probing import behind
from aestan.learning.series import recursions
from aestan.sampling import cost


def proposals(pilot: Pilot, variables: list[Variable]) -> Proposals:
    rng = generator(pilot.settings.seed, "general")
    outer, spread = outer_layers(pilot, variables, pilot.ends[0])
    if found := located(
        pilot.target, outer, variables, pilot.ends, spread, rng, _most_links(pilot)
    ):
        yield from fitted(pilot, found, rng)


def _most_links(pilot: Pilot) -> float:
    """A factor that makes every gradient much dearer must wait until a fixed basis has been tried,
    and must then be able to win."""
    if pilot.is_early:
        return (
            max(limits.DEAR_FACTOR * cost.gradient_seconds(pilot.target), limits.CHEAP_FACTOR)
            / PER_LINK
        )
    return pilot.price / limits.BEST_SLOWNESS / limits.FEWEST_STEPS / PER_LINK


def fitted(
    pilot: Pilot, found: Located, rng: np.random.Generator, drawn: Array | None = None
) -> Proposals:
    """Propose the layer until the draws of t agree with it. `drawn` are an earlier fit's."""
    outer, structure = found.outer, found.structure
    fitter = Fitter(structure, found.conditionals, cost.gradient_seconds(pilot.target), rng)
    layer, has_proposed = fitter.layer(found.marginal, 2, drawn), False
    if not pilot.has_mixed:
        z, shared = (
            rng.standard_normal((pilot.settings.chains, len(layer.places))),
            len(structure.shared),
        )
        # Many values that all begin too near their centres take several draws to spread out.
        z[:, :shared] *= limits.START
        z[:, shared:] *= max(limits.START, 1 - 2 / np.sqrt(z.shape[1]))
        later = Stack((layer,)) + outer
        pilot = yield Proposal(later, is_white=True, starts=later.decode(z))
    while not pilot.is_burn_in:
        samples = pilot.samples.behind(outer)
        draws = SharedDraws.of(layer, samples)
        marginal = draws.recentred(layer.marginal)
        moved = change(layer.marginal, marginal)
        if has_proposed and moved < limits.SETTLED_CHANGE and fitter.is_done:
            return
        if moved > limits.FAR_CHANGE and (centre := centre_of(structure, samples.points)):
            marginal, conditionals = profiled(structure, centre)
            marginal = draws.recentred(marginal)
            fitter.move_to(marginal, conditionals)
        layer, has_proposed = fitter.layer(marginal, limits.BATCHES, draws.t), True
        pilot = yield Proposal(Stack((layer,)) + outer, is_white=True)


def outer_layers(pilot: Pilot, variables: list[Variable], point: Array) -> tuple[Stack, Array]:
    """Return the layers that the general one goes before, and each value's spread behind them.

    They are the pilot's exact ones, the differences of any series and the partial sums of any tie.
    """
    probe, exact, parts = pilot.target.probe, pilot.exact, hierarchy(pilot.target)
    outer = recursions(behind(probe, exact), pilot.samples.behind(exact), parts) + exact
    outer = partial_sums(behind(probe, outer), outer.encode(point), variables) + outer
    if pilot.is_burn_in and not outer:  # each chain's own scales, since the chains are still apart
        return outer, np.sqrt(pilot.metric)
    seen = pilot.samples.behind(outer)
    return outer, balanced_scale(seen.points, seen.gradients)
