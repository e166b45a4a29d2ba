"""Two modes. Chains that cannot cross start in both, as no check sees a mode that none finds."""

from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import stats

from benchmarks.calibration.exact import covering, of_distribution, of_mixture
from benchmarks.calibration.problem import Kind, Problem, Quantity, plain, program, whole


def visible(rng: Generator, gaps: tuple[float, float], start_in_both: bool) -> Problem:
    gap, share, count = rng.uniform(*gaps), rng.uniform(0.2, 0.8), whole(rng, 2, 10)
    text = program(
        data="int J; real gap; real p;",
        parameters="real x; vector[J] rest;",
        model="target += log_mix(p, normal_lpdf(x | gap, 1), std_normal_lpdf(x)); "
        "rest ~ std_normal();",
    )
    exact = plain(
        x=of_mixture(np.array([share, 1 - share]), np.c_[[gap, 0]], np.ones((2, 1))),
        rest=of_distribution(stats.norm(np.zeros(count))),
    )
    inits = [{"x": x, "rest": rng.normal(size=count)} for x in (0, gap, 0, gap) if start_in_both]
    return Problem(text, {"J": count, "gap": gap, "p": share}, exact, inits)


def hidden(rng: Generator, sizes: tuple[int, int], y: float) -> Problem:
    """X·β is near ±√y, which each of many coefficients barely shows.

    One chain starts in the heavier mode and three in the lighter, so chains that stay are wrong.
    """
    size = whole(rng, *sizes)
    row, tilt = rng.choice([-1.0, 1.0], (1, size)) / np.sqrt(size), 0.9 / np.sqrt(y)
    grid = covering(lambda u: -((u[:, 0] - tilt) ** 2) / 2 - 2 * (y - u[:, 0] ** 2) ** 2, [(-5, 5)])
    text = program(
        data="int K; matrix[1, K] X; vector[K] m; real y;",
        parameters="vector[K] beta;",
        model="beta ~ normal(m, 1); y ~ normal(square(X * beta), 0.5);",
    )
    noise = rng.normal(size=(4, size))
    starts = noise + (np.sqrt(y) * np.c_[[1, -1, -1, -1]] - noise @ row.T) * row
    return Problem(
        text,
        {"K": size, "X": row, "m": tilt * row[0], "y": y},
        {"X * beta": Quantity("beta", grid.marginal(0), row)},
        [{"beta": start} for start in starts],
    )


KINDS: dict[str, Kind] = {
    "close": partial(visible, gaps=(2, 4), start_in_both=False),
    "seldom crossed": partial(visible, gaps=(5, 8), start_in_both=True),
    "hidden": partial(hidden, sizes=(300, 400), y=4.0),
    "far apart": partial(visible, gaps=(10, 30), start_in_both=True),
    "hidden and crossed": partial(hidden, sizes=(10, 60), y=1.0),
}
