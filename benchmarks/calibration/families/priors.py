"""Ways to spell a Gaussian prior, and statements that only look like one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from benchmarks.calibration.exact import Regression
from benchmarks.calibration.families.linear import DATA, LIKELIHOODS, coefficients, sized
from benchmarks.calibration.problem import Kind, Problem, log_uniform, program, whole

_TERM = "normal_lpdf(beta | m, s)"
_OTHER = "beta ~ normal(m, 2 * s);"  # a quarter of the precision of _TERM


@dataclass(frozen=True)
class Spelling:
    """The prior comes to N(m, s) to the power `power(w)`, and the likelihood to `tempered(w)`."""

    model: str
    power: Callable[[float], float] = lambda w: 1
    transformed: str = ""
    functions: str = ""
    likelihood: str = ""
    tempered: Callable[[float], float] = lambda w: 1


SPELLINGS = {
    "tilde": Spelling("beta ~ normal(m, s);"),
    "target +=": Spelling("target += normal_lupdf(beta | m, s);"),
    "accumulator": Spelling(
        "target += lprior;", transformed=f"real lprior = 0; lprior += {_TERM};"
    ),
    "loop": Spelling("for (k in 1:K) beta[k] ~ normal(m[k], s);"),
    "weighted": Spelling(f"target += w * {_TERM};", lambda w: w),
    "divided": Spelling(f"target += {_TERM} / w;", lambda w: 1 / w),
    "weighted accumulator": Spelling(
        "target += w * lprior;", lambda w: w, transformed=f"real lprior = {_TERM};"
    ),
    "rescaled accumulator": Spelling(
        f"real lprior = {_TERM}; lprior *= w; target += lprior;", lambda w: w
    ),
    "accumulator used twice": Spelling(
        f"real lprior = {_TERM}; target += lprior; target += lprior;", lambda w: 2
    ),
    "stated twice": Spelling(f"target += {_TERM}; {_OTHER}", lambda w: 1.25),
    "repeated by a loop": Spelling("for (i in 1:3) beta ~ normal(m, s);", lambda w: 3),
    "weighted in a loop": Spelling(
        "for (k in 1:K) target += w * normal_lpdf(beta[k] | m[k], s);", lambda w: w
    ),
    "overwritten accumulator": Spelling(
        f"real lprior = {_TERM}; lprior = 0; target += lprior;", lambda w: 0
    ),
    "unused accumulator": Spelling("", lambda w: 0, transformed=f"real lprior = {_TERM};"),
    "subtracted": Spelling(
        f"target += {_TERM}; target += -normal_lpdf(beta | m, 2 * s);", lambda w: 0.75
    ),
    "conditional": Spelling(
        f"if (w > 1) beta ~ normal(m, s); else {_OTHER}", lambda w: 1 if w > 1 else 0.25
    ),
    "conditional expression": Spelling(f"target += w < 0 ? {_TERM} : 0;", lambda w: 0),
    "in a function": Spelling(
        f"weigh_lp({_TERM}, w);",
        lambda w: w,
        functions="void weigh_lp(real term, real w) { target += w * term; }",
    ),
    "tempered likelihood": Spelling(
        "beta ~ normal(m, s);",
        likelihood="target += w * normal_lpdf(y | X * beta, sigma);",
        tempered=lambda w: w,
    ),
    "tempered posterior": Spelling(
        "",
        lambda w: w,
        likelihood=f"target += w * ({_TERM} + normal_lpdf(y | X * beta, sigma));",
        tempered=lambda w: w,
    ),
}


def spelled(spelling: Spelling, rng: Generator, seed_zero: bool = False) -> Problem:
    """Most problems also blunt a numerical check of a rewritten program, in one of two ways.

    Precise data make the log density huge at the initial values, which hides the prior. A design
    from seed zero has in its row space any probe that is drawn from the same stream.
    """
    weight = log_uniform(rng, 2, 8) ** rng.choice([-1, 1])
    power, scale = spelling.power(weight), log_uniform(rng, 0.3, 3)
    setting = "seed zero" if seed_zero else rng.choice(["usual", "precise", "seed zero"])
    sigma = log_uniform(rng, 1e-5, 1e-3) if setting == "precise" else 4
    # Wide where the prior is proper, so that some directions have nothing else.
    rows, size = (whole(rng, 5, 10), whole(rng, 12, 24)) if power else (12, 4)
    design = (np.random.default_rng(0) if setting == "seed zero" else rng).normal(size=(rows, size))
    location = rng.choice([0, 2]) * rng.normal(size=size)
    y = design @ (location + scale * rng.normal(size=size)) + sigma * rng.normal(size=rows)
    noise = sigma / np.sqrt(spelling.tempered(weight))
    # A flat prior is the limit of wide ones.
    found = Regression(design, y, noise, scale / np.sqrt(power or 1e-16), location)
    text = program(
        functions=spelling.functions,
        data=f"{DATA} real sigma; vector[K] m; real s; real w;",
        parameters="vector[K] beta;",
        transformed_parameters=spelling.transformed,
        model=f"{spelling.model} {spelling.likelihood or rng.choice(LIKELIHOODS)}",
    )
    data = sized(design, y) | {"sigma": sigma, "m": location, "s": scale, "w": weight}
    return Problem(text, data, coefficients(found, design))


KINDS: dict[str, Kind] = {name: partial(spelled, spelling) for name, spelling in SPELLINGS.items()}
