"""What a learner is given, and what it gives back. It knows of no search and no budget."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

from aestan.autoencoder.misfit import Presamples
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.layers.stack import Stack
from aestan.sampling.target import Target


@dataclass(frozen=True)
class Pilot:
    """The posterior, and what the pilot runs have shown of it so far. Points are in u."""

    target: Target
    settings: Settings
    samples: Presamples
    ends: Array  # the latest point of each chain
    metric: Array  # each value's variance, as the chains have found it
    linear: Stack  # the scales and axes in which the samples were drawn
    later: Stack  # the layers behind those
    exact: Stack  # the part of `later` that is read off the program, and so is never refitted
    price: float  # the seconds that an effective draw takes there
    is_early: bool  # whether every learner will have another turn
    is_burn_in: bool  # whether the samples are the home chains', and perhaps not yet typical
    has_mixed: bool  # whether the chains agree with each other


@dataclass(frozen=True)
class Proposal:
    """Layers for a trial run. Scales and axes from the samples are put before them."""

    later: Stack
    is_white: bool = False  # if they whiten by themselves, so that unmixed samples would spoil them
    starts: Array | None = None  # if the chains should not go on from where they are
    exact: Stack = Stack()  # see `Pilot`
    lent: Presamples | None = None  # samples to use in place of the pilot's
    least_draws: int = 0  # over all chains
    needs_trial: bool = True  # otherwise they only amend the layers that stand


# Each proposal is answered with the pilot after its trial. The caller may stop at any point.
Proposals = Generator[Proposal, Pilot, None]
Learner = Callable[[Pilot], Proposals]
