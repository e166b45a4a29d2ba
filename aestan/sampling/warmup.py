"""Stan's own warm-up, within a time limit if there is one."""

from aestan.common import meter
from aestan.sampling.walk import METRIC_WARMUP, Sampler, Walk

_PILOTS = (10, 40, METRIC_WARMUP)  # iterations
_PART = 0.8  # of the warm-up's share of the time, since iterations differ in length


def stan_warm_up(walk: Walk, sampler: Sampler, iterations: int, depth: int, delta: float) -> None:
    """A warm-up that is stopped gives nothing. So under a limit it comes as ever longer ones.

    Each goes on from the one before, and tells how long the next may be.
    """
    if not meter.timed():
        walk.warm_up(sampler, iterations, depth, delta)
        return
    done = 0
    with meter.share(meter.halfway()):
        for wanted in (*(pilot for pilot in _PILOTS if pilot < iterations), iterations):
            gradients = len(walk.points) * walk.steps
            length = meter.affordable(wanted, gradients, _PART) if done else wanted
            if length <= done:
                break
            walk.warm_up(sampler, length, depth, delta)
            done = length
    if done < min(iterations, METRIC_WARMUP):
        meter.remark(meter.WARMUP_CUT)
    elif done < iterations:
        meter.remark(f"The time limit shortened Stan's warm-up to {done} iterations.")
