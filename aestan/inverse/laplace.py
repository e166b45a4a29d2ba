"""The Laplace start: Newton-CG to a point that fits the data, and the low-rank Hessian there.

Both are matrix-free, as in hIPPYlib (Villa, Petra and Ghattas, 2021). A product with the Hessian is
a difference of two gradients. The prior is never inverted: a move C·a is kept beside its a.
"""

import math
from collections.abc import Callable

import numpy as np

from aestan.common.arrays import Array
from aestan.inverse.chains import State
from aestan.inverse.covariance import Covariance
from aestan.inverse.likelihood import Likelihood

# In prior SDs, and long enough for a solver that works in single precision.
_DIFFERENCE_STEP = 1e-3
_NEWTON_STEPS = 40
_CG_STEPS = 40
_HALVINGS = 20
_NEGLIGIBLE_GAIN = 0.1
_NEGLIGIBLE_CURVATURE = 1.0
_GRADIENT_TRIALS = 4
_GRADIENT_TOLERANCE = 0.05


def gradient_is_wrong(
    likelihood: Likelihood, covariance: Covariance, position: Array, rng: np.random.Generator
) -> bool:
    """Whether central differences along a few prior draws contradict it."""
    gradient, directions = likelihood.gradient(position), covariance.draw(rng, _GRADIENT_TRIALS)
    steps = _DIFFERENCE_STEP * directions
    rises = np.array([likelihood(position + step) - likelihood(position - step) for step in steps])
    if gradient is None or not np.isfinite(rises).all():
        return False
    slopes = rises / (2 * _DIFFERENCE_STEP)
    miss = np.linalg.norm(directions @ gradient - slopes)
    return bool(miss > _GRADIENT_TOLERANCE * (1 + np.linalg.norm(slopes)))


def climb(likelihood: Likelihood, covariance: Covariance, start: Array) -> State:
    """Maximise the log-likelihood plus the log density of the prior moved to `start`.

    From a prior draw this gives a point like a posterior draw. The common mode would have less
    typical curvature, and would start all chains together, so that R-hat could miss other modes.
    """
    state = State(start, likelihood(start), likelihood.gradient(start))
    pull, height = np.zeros(len(start)), state.log_likelihood
    for _ in range(_NEWTON_STEPS):
        if state.gradient is None:
            break
        slope = state.gradient - pull
        step, step_pull = _newton_step(_hessian(likelihood, state), covariance, slope)
        if not step @ slope > _NEGLIGIBLE_GAIN:
            break
        for share in 0.5 ** np.arange(_HALVINGS):
            position, new_pull = state.position + share * step, pull + share * step_pull
            value = likelihood(position)
            new_height = value - (position - start) @ new_pull / 2
            if new_height > height + 0.1 * share * (step @ slope):
                break
        else:
            break
        state = State(position, value, likelihood.gradient(position))
        pull, height = new_pull, new_height
    return state


def curvature_at(
    likelihood: Likelihood,
    covariance: Covariance,
    state: State,
    most: int,
    rng: np.random.Generator,
) -> Array:
    """At most `most` rows R, with RᵀR near the positive part of the misfit's Hessian H.

    This is Lanczos iteration in the prior's metric. It starts anew from a prior draw when it runs
    dry, which finds repeated eigenvalues, and ends when such a draw shows nothing more.
    """
    hessian, size = _hessian(likelihood, state), covariance.size
    encoder, decoder, products = np.empty((3, min(most, size), size))
    found, is_fresh = 0, True
    while found < len(encoder):
        row = hessian(covariance.draw(rng, 1)[0], 1.0) if is_fresh else products[found - 1]
        for _ in range(2):  # once leaves too much rounding error
            row = row - (decoder[:found] @ row) @ encoder[:found]
        direction = covariance.times(row)
        length = math.sqrt(max(row @ direction, 0))
        if length > _NEGLIGIBLE_CURVATURE:
            encoder[found], decoder[found] = row / length, direction / length
            products[found] = hessian(decoder[found], 1.0)
            found, is_fresh = found + 1, False
        elif is_fresh:
            break
        else:
            is_fresh = True
    projected = decoder[:found] @ products[:found].T
    strengths, axes = np.linalg.eigh((projected + projected.T) / 2)
    return np.asarray((axes * np.sqrt(np.maximum(strengths, 0))).T @ encoder[:found])


def _hessian(likelihood: Likelihood, state: State) -> Callable[[Array, float], Array]:
    """H times a direction of about the given length in prior SDs; zero if a gradient fails."""

    def times(direction: Array, length: float) -> Array:
        step = _DIFFERENCE_STEP / length
        shifted = likelihood.gradient(state.position + step * direction)
        if shifted is None or state.gradient is None:
            return np.zeros(len(direction))
        return np.asarray((state.gradient - shifted) / step)

    return times


def _newton_step(
    hessian: Callable[[Array, float], Array], covariance: Covariance, slope: Array
) -> tuple[Array, Array]:
    """Solve (H + C⁻¹)·step = slope roughly, by CG with C as preconditioner. Also gives C⁻¹·step."""
    step, step_pull = np.zeros((2, len(slope)))
    residual = direction_pull = slope
    direction = covariance.times(slope)
    first = power = residual @ direction
    for count in range(_CG_STEPS):
        squared_length = direction @ direction_pull
        if not (power > 0.01 * first and 0 < squared_length < math.inf):
            break
        product = hessian(direction, math.sqrt(squared_length)) + direction_pull
        if not (bend := direction @ product) > 0:
            # The quadratic has no top. With no step yet, go one prior SD uphill.
            length = math.sqrt(squared_length)
            return (step, step_pull) if count else (direction / length, direction_pull / length)
        share = power / bend
        step, step_pull = step + share * direction, step_pull + share * direction_pull
        residual = residual - share * product
        coloured = covariance.times(residual)
        earlier, power = power, residual @ coloured
        direction = coloured + power / earlier * direction
        direction_pull = residual + power / earlier * direction_pull
    return step, step_pull
