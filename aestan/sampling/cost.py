"""Rough prices in core-seconds, from sizes alone.

Choices rest on these and never on a clock, so that the same seed gives the same draws. The
constants are stanli's on a desktop core, and only their ratios matter much.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aestan.sampling.target import Target

_PER_PRODUCT = 0.5e-9  # one matrix entry, forward and back
_PER_VALUE = 2e-8  # one observation or parameter
_PER_STEP = 2e-6
KERAS_SECONDS = 6.0  # import and tracing


def _data_seconds(value: Any) -> float:
    if isinstance(value, Mapping | list):
        return sum(map(_data_seconds, value.values() if isinstance(value, Mapping) else value))
    return float(np.size(value)) * (_PER_PRODUCT if np.ndim(value) > 1 else _PER_VALUE / 2)


def gradient_seconds(target: Target, latent: int | None = None) -> float:
    """One leapfrog step in a slice of this size, or in all of u."""
    size = target.dimension if latent is None else latent
    seconds = _PER_STEP + _data_seconds(target.problem.data) + _PER_VALUE * size
    regression, decoded = target.regression, target.witnesses.shape[1]
    if regression and (latent is not None or target.reduction):
        seconds -= _PER_PRODUCT * regression.total_rows * (regression.size - size)
        decoded -= regression.size if regression.fold.prior else 0
    elif latent is None:
        return seconds + _PER_VALUE * decoded
    return max(seconds, _PER_STEP) + decoded * (_PER_VALUE + _PER_PRODUCT * size)


def axis_seconds(target: Target) -> float:
    """What one more stretched axis adds to a gradient."""
    return 0.0 if target.reduction else 2 * _PER_PRODUCT * target.dimension


def rotation_seconds(target: Target) -> float:
    """What any rotation adds to a gradient."""
    return 0.0 if target.reduction else 5e-7 + 5e-9 * target.dimension


def output_seconds(target: Target) -> float:
    """Decoding, checking and writing one draw, which every method pays."""
    return 1e-5 + 1e-7 * target.problem.columns
