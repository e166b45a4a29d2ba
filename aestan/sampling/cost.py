"""Prices in core-seconds, from the engine's price of a gradient and from sizes.

Choices rest on these and never on a clock, so that the same seed gives the same draws. The
constants are stanli's on a desktop core.
"""

from aestan.engines.prices import NANOSECOND, PER_ENTRY
from aestan.layers.layer import PER_PRODUCT
from aestan.layers.stack import Stack
from aestan.sampling.target import Target
from aestan.sampling.walk import PER_PARAMETER, PER_STEP

KERAS_SECONDS = 2.5  # import and tracing
FLOW_SECONDS = 1.5  # to train one


def gradient_seconds(target: Target, latent: int | None = None, rows: float = 1.0) -> float:
    """One leapfrog step in a slice of this size or in all of u, on this share of the data."""
    size = target.dimension if latent is None else latent
    gradient, regression, decoded = target.problem.model.price, target.foldable, target.parameters
    if regression and (latent is not None or target.reduction):
        # A folded design has fewer columns. The gradient keeps at least their share of its price.
        kept = min(size / regression.size, 1)
        saved = NANOSECOND * PER_ENTRY * regression.rows * regression.size * (1 - kept)
        gradient = max(gradient - saved, kept * gradient)
        decoded -= 0 if regression.scale is None else regression.size
    decoding = PER_PRODUCT * decoded * (latent or 0)
    return PER_STEP + PER_PARAMETER * size + rows * gradient + decoding


def step_seconds(target: Target, stack: Stack) -> float:
    """One leapfrog step in all of u, behind these layers."""
    is_free = stack.is_linear and absorbs_rotation(target)
    return gradient_seconds(target) + (0 if is_free else stack.price())


def absorbs_rotation(target: Target) -> bool:
    """Whether a folded design takes in any linear map of u, at next to no cost per gradient."""
    return bool(target.foldable) and is_mostly_design(target)


def is_mostly_design(target: Target) -> bool:
    """Tell whether a regression's design has about as many entries as it would have in all of u."""
    if not (target.regression and target.reduction):
        return False
    rows, size = target.regression.rows, target.regression.size
    return (rows + target.parameters - size) * target.dimension <= 1.5 * rows * size + 2000


def output_seconds(target: Target) -> float:
    """Decoding, checking and writing one draw, which every method pays."""
    return 1e-5 + 1e-7 * target.problem.columns
