"""Markov chains: their state, their random numbers, and what moves them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.inverse.likelihood import Likelihood
from aestan.inverse.metropolis import StepSize, accepts, pooled
from aestan.inverse.model import Model

_NOISE_BATCH = 32

DrawNoise = Callable[[np.random.Generator, int], Array]
# What became of each kind of move, under its name in sample_stats.
Rates = dict[str, float]


@dataclass(frozen=True)
class State:
    """A position, with what has been computed there."""

    position: Array
    log_likelihood: float
    gradient: Array | None = None
    coarse: "State | None" = None


@dataclass
class Randomness:
    """One chain's generator, and its centred prior draws, made in batches for speed.

    A batch follows from its number, so it need not travel to a worker or into a file.
    """

    seed: int
    chain: int
    rng: np.random.Generator
    noise_used: int = 0
    _batch: Array | None = field(default=None, init=False, repr=False)

    def noise(self, draw: DrawNoise) -> Array:
        number, row = divmod(self.noise_used, _NOISE_BATCH)
        if self._batch is None or not row:
            self._batch = draw(generator(self.seed, f"noise {self.chain}", number), _NOISE_BATCH)
        self.noise_used += 1
        return np.asarray(self._batch[row])

    def discard_batch(self) -> None:
        """Call this before noise of another kind is drawn."""
        self.noise_used += -self.noise_used % _NOISE_BATCH

    def copy(self) -> "Randomness":
        twin = replace(self, rng=np.random.Generator(copy(self.rng.bit_generator)))
        twin._batch = self._batch
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batch": None}


@dataclass
class Chain:
    """With a kernel, this fixes every later draw, wherever and whenever it is made."""

    state: State
    randomness: Randomness
    steps: dict[str, StepSize] = field(default_factory=dict)

    def copy(self) -> "Chain":
        return Chain(self.state, self.randomness.copy(), dict(self.steps))

    def tune(self, step: str, log_ratio: float) -> None:
        self.steps[step] = self.steps[step].updated(log_ratio)

    def consider(self, proposal: State, log_ratio: float, step: str) -> bool:
        """Tune the step size that made the proposal, and accept or reject it."""
        self.tune(step, log_ratio)
        if accepted := accepts(log_ratio, self.randomness.rng):
            self.state = proposal
        return accepted


class Kernel(ABC):
    """A Markov transition. It holds arrays and no function, so that it can be sent and saved."""

    @abstractmethod
    def __call__(self, model: Model, chain: Chain) -> Rates:
        """Move the chain by one iteration."""

    @property
    @abstractmethod
    def targets(self) -> dict[str, float]:
        """The acceptance that each step size aims for, under its name in the result."""

    @property
    def latent(self) -> int | None:
        return None

    @property
    def informed(self) -> Array | None:
        """Rows that measure what the data constrain, for the convergence check."""
        return None

    def decode(self, position: Array) -> Array:
        """Turn a position into the unknowns."""
        return position

    def likelihood(self, model: Model) -> Likelihood:
        """The one whose values the chains' states hold."""
        return model.cheap


def start_tuning(chains: Sequence[Chain], kernel: Kernel) -> None:
    for chain in chains:
        chain.steps = {name: StepSize(target) for name, target in kernel.targets.items()}


def end_tuning(chains: Sequence[Chain]) -> None:
    """Give every chain the same step sizes, for good."""
    steps = {name: pooled([chain.steps[name] for chain in chains]) for name in chains[0].steps}
    for chain in chains:
        chain.steps = dict(steps)
