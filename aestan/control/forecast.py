"""What the user should expect: the cost of a gradient, and how long plain Stan would take."""

import time

import numpy as np

from aestan.autoencoder.misfit import Presamples
from aestan.common import progress
from aestan.common.arrays import Array, at_most, cores, generator
from aestan.common.displays import span
from aestan.common.settings import Settings
from aestan.control.home import EASY_STEPS, stan_iterations
from aestan.learning.plain import plain_steps
from aestan.sampling.target import Target

_ITERATIONS_PER_EFFECTIVE = 2
_WORTH_TELLING = 5.0  # seconds
_BATCHES, _LONG_ENOUGH = (4, 32, 256), 0.01  # gradients; seconds, to hide the price of a call
_JITTER = 1e-3


def gradient_seconds(target: Target, starts: Array) -> float:
    """Time the user's own program on one core. An engine can be quicker at a repeated point."""
    own, rng = Target(target.problem, target.parameters), generator(0, "forecast")
    with at_most(1):
        for count in _BATCHES:
            points = np.resize(starts, (count, starts.shape[1]))
            points += rng.normal(0, _JITTER, points.shape)
            began = time.perf_counter()
            own.probe(points)
            if (seconds := time.perf_counter() - began) > _LONG_ENOUGH:
                break
    return seconds / count


def tell_range(settings: Settings) -> None:
    if (least := _wait(settings, EASY_STEPS)) >= _WORTH_TELLING:
        milliseconds = _rounded(1000 * progress.plain_gradient_seconds())
        progress.tell(
            f"One gradient of the log density takes about {milliseconds} ms. For {_run(settings)}, "
            f"plain Stan would need about {span(least)} if the posterior is easy, and "
            f"{span(_wait(settings, np.inf))} if every iteration reaches the maximum tree depth."
        )


def tell_likely(target: Target, settings: Settings, met: Presamples) -> None:
    """Narrow that range, from the first draws whose chains have met."""
    if _wait(settings, np.inf) < _WORTH_TELLING:
        return
    steps = plain_steps(met, target.reduction)
    if (likely := _wait(settings, steps / _ITERATIONS_PER_EFFECTIVE)) >= _WORTH_TELLING:
        progress.tell(
            f"From the posterior's shape, plain Stan would take roughly {_rounded(steps)} "
            f"gradients per effective draw, and {span(likely)} for {_run(settings)}."
        )


def _run(settings: Settings) -> str:
    chains = "1 chain" if settings.chains == 1 else f"{settings.chains} chains"
    return f"{chains} of {stan_iterations(settings)} iterations"


def _wait(settings: Settings, steps: float) -> float:
    turns = -(-settings.chains // cores())
    gradients = stan_iterations(settings) * min(steps, 2**settings.max_depth - 1)
    return float(turns * gradients * progress.plain_gradient_seconds())


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.12g}"
