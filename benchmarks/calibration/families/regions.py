"""A rare region lies beside hundreds of group effects. Chains start at random, and can enter it."""

from functools import partial

from numpy.random import Generator

from benchmarks.calibration.families.mixtures import Mixture, direction, groups
from benchmarks.calibration.problem import Kind, Problem, log_uniform, whole


def rare_region(rng: Generator, widths: tuple[float, float], centred: bool) -> Problem:
    """Draw a region with 1% to 5% of the mass, behind a valley that NUTS crosses now and then."""
    width = rng.uniform(*widths)
    # The valley's depth depends on the gap in units of both parts' widths together.
    gap = rng.uniform(2.4, 3) * (1 + width)
    mixture = Mixture(log_uniform(rng, 0.01, 0.05), gap * direction(rng, whole(rng, 2, 6)), width)
    return mixture.problem(groups(rng, centred))


_WIDTHS = {"narrow": (0.5, 0.75), "ordinary": (0.9, 1.1), "wide": (1.4, 2)}
KINDS: dict[str, Kind] = {
    f"{name} region, {spelling} groups": partial(rare_region, widths=widths, centred=centred)
    for name, widths in _WIDTHS.items()
    for spelling, centred in (("centred", True), ("non-centred", False))
}
