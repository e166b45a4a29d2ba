"""Where the chains start. This runs in the caller's process, so that bad functions show at once."""

import math

import numpy as np
from numpy.typing import ArrayLike

from aestan.common.arrays import Array, generator
from aestan.common.errors import InputError
from aestan.inverse.chains import Chain, Randomness, State
from aestan.inverse.model import Model
from aestan.inverse.options import finite_array

_START_ATTEMPTS = 100


def start_chains(model: Model, count: int, initial: ArrayLike | None, seed: int) -> list[Chain]:
    """Start where the fine model is finite. The states hold the cheapest model's value."""
    size, coarse = model.prior.size, model.coarse
    starts: list[Array | None] = [None] * count
    if initial is not None:
        points, shape = finite_array("initial point", initial), (count, size)
        if points.shape not in (shape, shape[1:]):
            raise InputError(f"initial has shape {points.shape}. Give {shape[1:]} or {shape}.")
        starts = list(np.broadcast_to(points, shape).copy())
    chains = [
        _start_chain(model, Randomness(seed, number, generator(seed, "chain", number)), start)
        for number, start in enumerate(starts)
    ]
    for chain in chains:
        position = chain.state.position
        # A gradient of the wrong shape should stop the run now, not part way through it.
        model.fine.gradient(position)
        if coarse is not None:
            chain.state = State(position, coarse(position))
            coarse.gradient(position)
    if coarse is not None and coarse.function.tally.failures == count:
        raise InputError(
            "coarse_log_likelihood has no finite value at any starting point: it "
            f"{coarse.function.tally.first_failure}. It takes the same vector of shape ({size},) "
            "as log_likelihood, and must map that to its own mesh."
        ) from coarse.function.first_error
    return chains


def _start_chain(model: Model, randomness: Randomness, initial: Array | None) -> Chain:
    """Start at `initial`, or at the first prior draw whose likelihood is above zero."""
    mean = model.prior.mean
    for _ in range(_START_ATTEMPTS if initial is None else 1):
        position = mean + randomness.noise(model.covariance.draw) if initial is None else initial
        value = model.fine(position)
        if value > -math.inf:
            return Chain(State(position, value), randomness)
    function = model.fine.function
    where = f"any of {_START_ATTEMPTS} prior draws" if initial is None else "`initial`"
    raise InputError(
        f"{function.name} has no finite value at {where}: it "
        f"{function.tally.first_failure or 'returned -inf'}. Check that it takes a vector of shape "
        f"{mean.shape}, or pass a point where it is finite as `initial`."
    ) from function.first_error
