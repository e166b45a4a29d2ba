"""Rough prices in core-seconds, from sizes alone.

Choices rest on these and never on a clock, so that the same seed gives the same draws. The
constants are stanli's on a desktop core, and only their ratios matter much.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aestan.layers.layer import PER_PRODUCT, PER_VALUE
from aestan.layers.stack import Stack
from aestan.sampling.target import Target

_PER_STEP = 2e-6
_SOLVER_SECONDS = 5e-4  # no size tells its steps, and few take less with their sensitivities
KERAS_SECONDS = 4.0  # import and tracing; a flow takes twice as long to trace
FLOW_SECONDS = 3.0  # to train one


def _data_seconds(value: Any) -> float:
    if isinstance(value, Mapping | list):
        return sum(map(_data_seconds, value.values() if isinstance(value, Mapping) else value))
    is_design = np.ndim(value) > 1 and np.asarray(value).dtype.kind != "i"
    return float(np.size(value)) * (PER_PRODUCT if is_design else PER_VALUE / 2)


def gradient_seconds(target: Target, latent: int | None = None, rows: float = 1.0) -> float:
    """One leapfrog step in a slice of this size or in all of u, on this share of the data."""
    size = target.dimension if latent is None else latent
    data, regression, decoded = (
        _data_seconds(target.fitted_data),
        target.regression,
        target.parameters,
    )
    if regression and (latent is not None or target.reduction):
        data -= PER_PRODUCT * regression.rows * max(regression.size - size, 0)
        decoded -= 0 if regression.scale is None else regression.size
    data += sum(n**2 * (2 * PER_VALUE + PER_PRODUCT * n) for n in target.kernel_sizes)
    data += _SOLVER_SECONDS * target.calls_a_solver
    per_decoded = PER_VALUE + PER_PRODUCT * (latent or 0)
    return _PER_STEP + rows * max(data, 0) + PER_VALUE * size + decoded * per_decoded


def step_seconds(target: Target, stack: Stack) -> float:
    """One leapfrog step in all of u, behind these layers."""
    is_free = stack.is_linear and absorbs_rotation(target)
    return gradient_seconds(target) + (0 if is_free else stack.price())


def absorbs_rotation(target: Target) -> bool:
    """Whether a folded design takes in any linear map of u, at next to no cost per gradient."""
    if not (target.regression and target.reduction):
        return False
    rows, size = target.regression.rows, target.regression.size
    return (rows + target.parameters - size) * target.dimension <= 1.5 * rows * size + 2000


def output_seconds(target: Target) -> float:
    """Decoding, checking and writing one draw, which every method pays."""
    return 1e-5 + 1e-7 * target.problem.columns
