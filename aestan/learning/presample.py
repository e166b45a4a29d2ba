"""Pre-sampling: each learner in turn proposes layers, and a short run of Stan tries them."""

from collections.abc import Callable
from dataclasses import replace

from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.learning import limits
from aestan.learning.axes import arrival, axes, plain
from aestan.learning.basis.learner import basis
from aestan.learning.coordinates import best_coordinates
from aestan.learning.descent import descent
from aestan.learning.effects import effects
from aestan.learning.general.learner import general
from aestan.learning.rounds import Rounds, judged, with_gradients
from aestan.learning.search import Learner, Search
from aestan.learning.shrinkage import shrinkage
from aestan.learning.spectrum import spectrum
from aestan.learning.trained import trained
from aestan.learning.warps import warps
from aestan.sampling.plan import Presampled
from aestan.sampling.target import Target
from aestan.sampling.walk import Walk

# Curvature may tell nothing far from the centre, so its learners have a second turn. So have the
# warps, which go with any layers that a rival replaces.
LEARNERS: tuple[Learner, ...] = (
    shrinkage,
    effects,
    general,
    basis,
    arrival,
    effects,
    general,
    spectrum,
    axes,
    basis,
    warps,
    trained,
    plain,
    warps,
)

Seen = Callable[[Array], None]  # is given each round's draws, as (chains, draws, u)


def presample(target: Target, starts: Array, settings: Settings, seen: Seen) -> Presampled:
    return _searched(
        Search(Rounds(target, settings, seen), descent(target, starts, settings), None)
    )


def relearned(
    rounds: Rounds, pre: Presampled, draws: Array, walk: Walk, slowness: float
) -> Presampled:
    """The same search, from (chains, draws, u) of a run that failed in the layers of `pre`."""
    target, later = rounds.target, pre.probed
    samples = pre.samples.followed_by(with_gradients(target, draws))
    coordinates = best_coordinates(target, samples.behind(later), later)
    failed = judged(target, samples, draws, walk, coordinates, later, rounds.settings.max_depth)
    steps = walk.steps * max(slowness, limits.BEST_SLOWNESS)
    return _searched(Search(rounds, iter(()), replace(failed, steps=steps)))


def _searched(search: Search) -> Presampled:
    for learner in LEARNERS:
        search.give_turn(learner)
    return search.result()
