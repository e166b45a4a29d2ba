"""How far above 1 the worst of many R-hats lies by chance."""

import math
from statistics import NormalDist


def chance_rhat(ess: float, chains: int, values: int) -> float:
    """Chains that agree, with at least this ESS, stay below it in nine runs of ten.

    The variance between m half-chains is χ² on m − 1 degrees, here by Wilson and Hilferty.
    """
    halves = 2 * chains
    spread = 2 / (9 * (halves - 1))
    ratio = (1 - spread + NormalDist().inv_cdf(1 - 0.1 / values) * math.sqrt(spread)) ** 3
    return math.sqrt(1 + ratio * halves / max(ess, 1))
