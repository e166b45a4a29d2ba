"""Markov chains: their state, their random numbers, where they start, and how they advance."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.inverse.likelihood import Likelihood

_NOISE_BATCH = 32
_START_ATTEMPTS = 100

DrawNoise = Callable[[np.random.Generator, int], Array]


@dataclass(frozen=True)
class State:
    """A position, with what has been computed there."""

    position: Array
    log_likelihood: float
    gradient: Array | None = None
    coarse: "State | None" = None


class Randomness:
    """One chain's generator, and its centred prior draws, made in batches for speed."""

    def __init__(self, rng: np.random.Generator, draw_noise: DrawNoise) -> None:
        self.rng = rng
        self._draw_noise = draw_noise
        self._pending: list[Array] = []

    def noise(self) -> Array:
        if not self._pending:
            self._pending = list(self._draw_noise(self.rng, _NOISE_BATCH))
        return self._pending.pop()


@dataclass
class Chain:
    state: State
    randomness: Randomness


# The mapping holds the acceptance rate of each kind of move, under its name in sample_stats.
Transition = Callable[[State, Randomness], tuple[State, dict[str, float]]]


@dataclass(frozen=True)
class Sampler:
    """Chains that have warmed up, and the transition that no longer adapts.

    Attributes:
        settings: What the warm-up chose.
        decode: Turns a position into the unknowns, where they differ.
        informed: Rows that measure what the data constrain, for the convergence check.
    """

    chains: list[Chain]
    transition: Transition
    settings: dict[str, float] = field(default_factory=dict)
    decode: Callable[[Array], Array] | None = None
    informed: Array | None = None


def advance(
    chains: Sequence[Chain], transition: Transition, iterations: int, tick: Callable[[], object]
) -> Iterator[list[dict[str, float]]]:
    """Move the chains in step, so that they adapt together and an interrupt leaves them level."""
    for _ in range(iterations):
        rates = []
        for chain in chains:
            chain.state, rate = transition(chain.state, chain.randomness)
            rates.append(rate)
        tick()
        yield rates


def run(
    chains: Sequence[Chain], transition: Transition, iterations: int, tick: Callable[[], object]
) -> None:
    """Advance, and keep nothing."""
    for _ in advance(chains, transition, iterations, tick):
        pass


def start_chain(
    mean: Array, likelihood: Likelihood, randomness: Randomness, initial: Array | None
) -> Chain:
    """Start at `initial`, or at the first prior draw whose likelihood is above zero."""
    for _ in range(_START_ATTEMPTS if initial is None else 1):
        position = mean + randomness.noise() if initial is None else initial
        value = likelihood(position)
        if value > -math.inf:
            return Chain(State(position, value), randomness)
    function = likelihood.function
    where = f"any of {_START_ATTEMPTS} prior draws" if initial is None else "`initial`"
    raise InputError(
        f"{function.name} has no finite value at {where}: it "
        f"{function.first_failure or 'returned -inf'}. Check that it takes a vector of shape "
        f"{mean.shape}, or pass a point where it is finite as `initial`."
    ) from function.first_error
