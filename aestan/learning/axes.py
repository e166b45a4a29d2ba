"""The learners that every model gets: scales and a few axes, from ever better draws."""

from aestan.layers.stack import Stack
from aestan.learning import limits
from aestan.learning.coordinates import best_coordinates, normal_gain
from aestan.learning.pilot import Pilot, Proposal, Proposals
from aestan.learning.plain import plain_steps
from aestan.sampling import cost


def axes(pilot: Pilot) -> Proposals:
    """Propose the layers that stand again. Each trial's draws give better axes before them."""
    if pilot.is_burn_in or not pilot.has_mixed:
        while True:
            yield Proposal(pilot.later)


def plain(pilot: Pilot) -> Proposals:
    """Propose scales and axes alone, where they may be cheaper than the layers that stand."""
    if not pilot.later:
        return
    target, samples = pilot.target, pilot.samples
    linear = best_coordinates(target, samples, Stack()).whole()
    steps = plain_steps(seen := samples.behind(linear), Stack())
    price = limits.BEST_SLOWNESS * steps * cost.step_seconds(target, linear)
    price /= normal_gain(seen.misfits().sum(), target.dimension)
    while price * limits.NOISE**2 < pilot.price:
        yield Proposal(Stack())
