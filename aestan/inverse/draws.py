"""Collect the kept draws, and keep them through Ctrl-C."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.inverse.chains import Sampler, advance


@dataclass(frozen=True)
class Draws:
    """Every array starts with (chain, draw). A rate covers the steps since the last draw."""

    unknowns: Array
    log_likelihood: Array
    acceptance: dict[str, Array]


def collect(
    sampler: Sampler, size: int, count: int, thin: int, tick: Callable[[], object]
) -> Draws:
    """Return `count` draws a chain, or after Ctrl-C, as many as every chain has finished."""
    shape = len(sampler.chains), count
    unknowns, log_likelihood = np.empty((*shape, size)), np.empty(shape)
    acceptance: dict[str, Array] = defaultdict(lambda: np.empty(shape))
    done = 0
    try:
        while done < count:
            steps = list(advance(sampler.chains, sampler.transition, thin, tick))
            for index, chain in enumerate(sampler.chains):
                position = chain.state.position
                unknowns[index, done] = sampler.decode(position) if sampler.decode else position
                log_likelihood[index, done] = chain.state.log_likelihood
                for name in steps[0][index]:
                    acceptance[name][index, done] = sum(step[index][name] for step in steps) / thin
            done += 1
    except KeyboardInterrupt:
        if not done:
            raise
    rates = {name: rate[:, :done] for name, rate in acceptance.items()}
    return Draws(unknowns[:, :done], log_likelihood[:, :done], rates)
