"""A stack as fragments of Stan. Where its last linear layers meet a design, they fold into it."""

from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array
from aestan.layers import Dense, Subspace
from aestan.layers.layer import PER_PRODUCT
from aestan.layers.stack import Stack
from aestan.layers.subspace import alone_on
from aestan.sampling.regression import Regression
from aestan.stan.emit import Decoder, Fragment
from aestan.stan.folding import Fold, fold_of
from aestan.stan.program import Program


def decoder_for(
    program: Program, stack: Stack, latent: int, regression: Regression | None
) -> Decoder:
    count = folded_layers(stack, latent, regression)
    fold = _usable_fold(program, regression) if count else None
    if not (regression and fold):
        return Decoder(latent, _fragments(stack, latent))
    if fold.prior is None:
        regression = replace(regression, scale=None)
    first, last = Stack(stack.layers[:-count]), Stack(stack.layers[-count:])
    weights = _fold_weights(last, first.decode(np.zeros(latent)).size, regression)
    if fold.prior and not fold.prior.node:
        weights = {name: values for name, values in weights.items() if "prior" not in name}
    fragments = [*_fragments(first, latent), Fragment("fold", "unfolded", weights)]
    return Decoder(latent, fragments, fold)


def _usable_fold(program: Program, regression: Regression | None) -> Fold | None:
    if not (regression and (fold := fold_of(program, regression.coefficients))):
        return None
    return replace(fold, prior=None) if regression.scale is None else fold


def folded_layers(stack: Stack, latent: int, regression: Regression | None) -> int:
    """How many of the last layers to fold, for the cheapest gradient."""
    if regression is None:
        return 0
    path = stack.path(np.zeros(latent))
    formed = path.end.size - regression.size * (regression.scale is not None)
    prices = [stack.price() + PER_PRODUCT * regression.rows * regression.size]
    for count, layer in enumerate(stack.layers[::-1], 1):
        if not layer.is_linear:
            break
        products = (regression.rows + formed) * path.inputs[-count].size
        if reduction := _alone_on_coefficients(Stack(stack.layers[-count:]), regression):
            products = regression.rows * reduction.basis.shape[1]
        prices.append(Stack(stack.layers[:-count]).price() + PER_PRODUCT * products)
    return len(prices) - 1 - int(np.argmin(prices[::-1]))


def diagonalised(stack: Stack, latent: int, regression: Regression | None) -> Stack:
    """A turn of z that makes a folded prior diagonal in it, or no layer. z stays whitened."""
    if not regression or regression.scale is None:
        return Stack()
    if folded_layers(stack, latent, regression) < len(stack.layers):
        return Stack()
    standard = stack.push(np.eye(latent))[:, regression.span] / regression.scale
    return Stack((Dense(np.linalg.eigh(standard @ standard.T)[1], np.zeros(latent)),))


def _fragments(stack: Stack, latent: int) -> list[Fragment]:
    path = stack.path(np.zeros(latent))
    return [
        Fragment(f"layers/{layer.kind}", layer.output, layer.weights(), result.size)
        for layer, result in zip(stack.layers, [*path.inputs, path.end][1:], strict=True)
    ]


def _alone_on_coefficients(last: Stack, regression: Regression) -> Subspace | None:
    """The layer, if it is one that gives the coefficients and passes the others through."""
    return None if regression.scale is None else alone_on(last, regression.span)


def _fold_weights(last: Stack, inputs: int, regression: Regression) -> dict[str, Array]:
    span = regression.span
    if layer := _alone_on_coefficients(last, regression):
        used = layer.start + np.arange(layer.basis.shape[1])
        weights = {"map": np.column_stack([layer.weights()["matrix"], layer.location])}
        if len(used) < inputs:
            weights |= {"used": used + 1, "passed": np.delete(np.arange(inputs), used) + 1}
        else:
            weights["others"] = np.zeros((0, inputs + 1))
    else:
        whole = np.column_stack([last.push(np.eye(inputs)).T, last.decode(np.zeros(inputs))])
        others = whole if regression.scale is None else np.delete(whole, span, axis=0)
        weights = {"map": whole[span], "others": others}
    if regression.scale is None or regression.location is None:
        return weights
    standard = weights["map"] / regression.scale[:, None]
    standard[:, -1] = (weights["map"][:, -1] - regression.location) / regression.scale
    return weights | _prior_squares(standard)


def _prior_squares(standard: Array) -> dict[str, Array]:
    """For ‖A·x + c‖², given (A, c). With orthogonal columns it is ‖scale·x + shift‖² + rest."""
    columns, centre = standard[:, :-1], standard[:, -1]
    gram = columns.T @ columns
    scale = np.sqrt(gram.diagonal())
    if np.abs(gram - np.diag(gram.diagonal())).max() > 1e-9 * min(gram.max(), 1):
        return {"prior_root": np.asarray(np.linalg.qr(standard, mode="r"))}
    # A column that is zero but for rounding points anywhere, so it takes no share of c.
    shift = np.divide(centre @ columns, scale, out=0 * scale, where=scale > 1e-9 * scale.max())
    rest = np.array(max(centre @ centre - shift @ shift, 0.0))
    return {"prior_scale": scale, "prior_shift": shift, "prior_rest": rest}
