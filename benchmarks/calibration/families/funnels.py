"""Gaussian effects with one or two learned scales. Given the scales, all is in closed form."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.random import Generator

from aestan.common.arrays import Array
from benchmarks.calibration.exact import Regression, covering
from benchmarks.calibration.families.linear import DATA, sized
from benchmarks.calibration.problem import (
    MOST_COLUMNS,
    Kind,
    Problem,
    Quantity,
    plain,
    program,
    whole,
)

_FIXED_SD = 5
_SCALE_PRIOR = "normal(0, 2)"


def _solved(
    design: Array, y: Array, scales: list[str | None], variables: Mapping[str, Array]
) -> dict[str, Quantity]:
    """y ~ N(design·b, 1), where `scales` names the SD of each b, or has None for the fixed one.

    Each variable of the program is the given matrix times b.
    """
    names = [name for name in dict.fromkeys(scales) if name]
    columns = [names.index(name) if name else -1 for name in scales]

    def given(t: Array) -> Regression:
        sds = np.column_stack([np.exp(t), np.full(len(t), _FIXED_SD)])
        return Regression(design, y, 1, sds[:, columns])

    grid = covering(
        lambda t: given(t).log_evidence + (t - np.exp(2 * t) / 8).sum(axis=1),
        [(-14, 3)] * len(names),
    )
    found = given(grid.points)
    return plain(
        **{name: grid.marginal(axis, np.exp) for axis, name in enumerate(names)},
        **{
            name: found.exact(rows[:MOST_COLUMNS], grid.weights) for name, rows in variables.items()
        },
    )


def _effects(name: str, size: str, centre: str, scale: str, centred: bool) -> Array:
    """What the effects add to the parameters, the transformed parameters and the model."""
    declared, prior = f"real<lower=0> {scale}; ", f"{scale} ~ {_SCALE_PRIOR}; "
    if centred:
        parts = f"vector[{size}] {name}; ", "", f"{name} ~ normal({centre}, {scale}); "
    else:
        defined = f"vector[{size}] {name} = {centre} + {scale} * {name}_raw; "
        parts = f"vector[{size}] {name}_raw; ", defined, f"{name}_raw ~ std_normal(); "
    return np.array([declared + parts[0], parts[1], prior + parts[2]], dtype=object)


def _program(data: str, effects: Array, parameters: str, model: str) -> str:
    return program(
        data=data,
        parameters=f"{parameters} {effects[0]}",
        transformed_parameters=effects[1],
        model=effects[2] + model,
    )


def groups(rng: Generator, centred: bool, spread: tuple[float, float]) -> Problem:
    """`spread` bounds the data's SD. The nearer that is to the noise of 1, the fuller the neck."""
    count = whole(rng, 10, 33)
    y = rng.normal(size=count)
    y = 1 + rng.uniform(*spread) * y / y.std()
    design = np.column_stack([np.ones(count), np.eye(count)])
    variables = {"mu": np.eye(1, count + 1), "theta": design}
    text = _program(
        "int J; vector[J] y;",
        _effects("theta", "J", "mu", "tau", centred),
        "real mu;",
        f"mu ~ normal(0, {_FIXED_SD}); y ~ normal(theta, 1);",
    )
    return Problem(
        text, {"J": count, "y": y}, _solved(design, y, [None, *["tau"] * count], variables)
    )


def crossed(rng: Generator) -> Problem:
    first, second = whole(rng, 4, 7), whole(rng, 4, 7)
    row, column = np.indices((first, second)).reshape(2, -1)
    design = np.column_stack([np.ones(len(row)), np.eye(first)[row], np.eye(second)[column]])
    y = design @ rng.normal(0, rng.uniform(0.5, 2), design.shape[1]) + rng.normal(size=len(row))
    centred = bool(rng.integers(2))
    text = _program(
        "int N; int A; int B; array[N] int i; array[N] int j; vector[N] y;",
        _effects("a", "A", "0", "tau_a", centred) + _effects("b", "B", "0", "tau_b", centred),
        "real mu;",
        f"mu ~ normal(0, {_FIXED_SD}); y ~ normal(mu + a[i] + b[j], 1);",
    )
    variables = dict(
        zip(("mu", "a", "b"), np.split(np.eye(design.shape[1]), [1, 1 + first]), strict=True)
    )
    quantities = _solved(design, y, [None, *["tau_a"] * first, *["tau_b"] * second], variables)
    data = {"N": len(y), "A": first, "B": second, "i": row + 1, "j": column + 1, "y": y}
    return Problem(text, data, quantities)


def regression_and_groups(rng: Generator) -> Problem:
    count, size = whole(rng, 6, 12), whole(rng, 2, 5)
    group = np.arange(3 * count) % count
    fixed = np.column_stack([np.ones(len(group)), rng.normal(size=(len(group), size - 1))])
    design = np.column_stack([fixed, np.eye(count)[group]])
    y = design @ rng.normal(0, rng.uniform(0.5, 2), size + count) + rng.normal(size=len(group))
    text = _program(
        f"{DATA} int J; array[N] int g;",
        _effects("a", "J", "0", "tau", bool(rng.integers(2))),
        "vector[K] beta;",
        f"beta ~ normal(0, {_FIXED_SD}); y ~ normal(X * beta + a[g], 1);",
    )
    variables = dict(zip(("beta", "a"), np.split(np.eye(size + count), [size]), strict=True))
    quantities = _solved(design, y, [*[None] * size, *["tau"] * count], variables)
    return Problem(text, sized(fixed, y) | {"J": count, "g": group + 1}, quantities)


def random_walk(rng: Generator) -> Problem:
    count = whole(rng, 12, 30)
    design = np.tri(count)
    y = design @ rng.normal(0, rng.uniform(0.3, 1.5), count) + rng.normal(size=count)
    parameters, transformed, prior = (
        ("vector[T] x;", "", f"x[1] ~ normal(0, {_FIXED_SD}); x[2:T] ~ normal(x[1:(T - 1)], tau);"),
        (
            "real start; vector[T - 1] steps;",
            "vector[T] x = cumulative_sum(append_row(start, tau * steps));",
            f"start ~ normal(0, {_FIXED_SD}); steps ~ std_normal();",
        ),
    )[rng.integers(2)]
    text = program(
        data="int T; vector[T] y;",
        parameters=f"real<lower=0> tau; {parameters}",
        transformed_parameters=transformed,
        model=f"tau ~ {_SCALE_PRIOR}; {prior} y ~ normal(x, 1);",
    )
    quantities = _solved(design, y, [None, *["tau"] * (count - 1)], {"x": design})
    return Problem(text, {"T": count, "y": y}, quantities)


def ridge(rng: Generator) -> Problem:
    rows, size = whole(rng, 10, 25), whole(rng, 6, 30)
    design = rng.normal(size=(rows, size))
    y = design @ rng.normal(0, rng.uniform(0.2, 0.8), size) + rng.normal(size=rows)
    effects = _effects("beta", "K", "0", "tau", centred=True)
    text = _program(DATA, effects, "", "y ~ normal(X * beta, 1);")
    return Problem(
        text, sized(design, y), _solved(design, y, ["tau"] * size, {"beta": np.eye(size)})
    )


KINDS: dict[str, Kind] = {
    "centred, mass in the neck": partial(groups, centred=True, spread=(1, 1.25)),
    "centred, a tail in the neck": partial(groups, centred=True, spread=(1.25, 1.45)),
    "centred, strong data": partial(groups, centred=True, spread=(2, 5)),
    "non-centred": partial(groups, centred=False, spread=(0.8, 3)),
    "crossed effects": crossed,
    "regression and groups": regression_and_groups,
    "random walk": random_walk,
    "ridge": ridge,
}
