"""The embedded engine's values, and how they differ from CmdStan's."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.engines.base import Model
from aestan.engines.embedded import EmbeddedEngine
from aestan.engines.payload import Payload
from aestan.stan.portable import portable
from aestan.stan.program import Program
from benchmarks.conformance.reference import Values

TOLERANCE = 1e-8


def evaluate(program: Program, data: Payload, points: Array, *, fast_math: bool = False) -> Values:
    """As aestan calls the engine. An InputError is a refusal."""
    values = values_of(EmbeddedEngine().load(program, data, 1), points)
    return _with_fast_math(values, program, data, points) if fast_math else values


def values_of(model: Model, points: Array) -> Values:
    model.review(points)
    model.review(points, outputs=True)
    density, gradient = model.log_density(points)
    alone, _ = model.log_density(points, gradients=False)
    return Values(np.stack([density, alone], axis=1), gradient, *model.outputs(points, 0))


def differences(ours: Values, theirs: Values) -> list[str]:
    """Densities may differ by a constant, which no sampler sees."""
    possible = np.isfinite(theirs.density[:, 0])
    if np.any(np.isfinite(ours.density) != possible[:, None]):
        return ["support"]
    density, wanted = ours.density[possible], theirs.density[possible]
    pairs = {
        "density": (density - density[:1, :1] + wanted[:1], wanted),
        "gradient": (ours.gradient[possible], theirs.gradient[possible]),
        "outputs": (ours.outputs[possible], theirs.outputs[possible]),
    }
    return [name for name, pair in pairs.items() if not close(*pair)]


def failure(error: AestanError) -> str:
    """CmdStan ran the program, so only a limit that is named as the engine's is a refusal."""
    is_limit = "the embedded engine cannot run" in str(error)
    return f"{'refused' if is_limit else 'differs'}: {error}"


def close(ours: Array, theirs: Array) -> bool:
    return np.allclose(ours, theirs, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)


def _with_fast_math(values: Values, program: Program, data: Payload, points: Array) -> Values:
    """aestan does not offer this option, so stanli is asked directly."""
    import stanli

    with warnings.catch_warnings(action="ignore"):
        text = portable(program).text
        try:
            model = stanli.Model(stan_code=text, data=data.json().decode(), fast_math=True)
        except RuntimeError as error:
            raise InputError(f"with fast_math: {error}") from None
    density, gradient = np.full((len(points), 1), np.nan), np.full_like(points, np.nan)
    for row, point in enumerate(points):
        with suppress(RuntimeError):
            density[row], gradient[row] = model.log_prob_grad(point)
    return replace(values, density=density, gradient=gradient)
