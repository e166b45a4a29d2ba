"""A decoder that Keras trains on draws and their gradients. Only Keras's process imports this.

Its layers are: scale, warp, neural, dense, neural. The model runs them backward, with the chain
rule written out, and gives the misfit z + ∇log π(z).
"""

from functools import lru_cache
from typing import Any

import keras
import numpy as np
from keras import ops

from aestan.common.arrays import Array
from aestan.layers import Dense, Neural, Scale, Warp
from aestan.layers.stack import Stack

_FLOOR = 0.1  # misfit per value
_HIDDEN, _BATCH, _RATE = 12, 64, 0.01
# Adam moves all weights alike, so those that each value has many of are slowed.
_OUTPUT_PACE, _TURN_PACE = 0.3, 0.1


def constant(owner: Any, value: Array, *, trainable: bool = False) -> Any:
    """As a weight: a true constant is compiled in, and then no other fit can reuse the step."""
    return owner.add_weight(
        shape=value.shape, initializer=lambda *_, **__: value, trainable=trainable
    )


def as_array(tensor: Any) -> Array:
    return np.array(ops.convert_to_numpy(ops.convert_to_tensor(tensor)), dtype=float)


class _Neural(keras.Layer):
    def __init__(self, is_shared: Array, rng: np.random.Generator) -> None:
        super().__init__()
        size, first = len(is_shared), rng.normal(size=(len(is_shared), _HIDDEN))
        self.is_shared = constant(self, is_shared[:, None])
        self.inward = constant(self, first / np.sqrt(4 * is_shared.sum()), trainable=True)
        self.bias = constant(self, rng.normal(size=_HIDDEN) / 2, trainable=True)
        self.outward = constant(self, np.zeros((2, size, _HIDDEN)), trainable=True)
        self.built = True

    def call(self, y: Any, gradients: Any) -> tuple[Any, Any]:
        inward, shift, rates = self._masked()
        hidden = ops.tanh(y @ inward + self.bias)
        centred, factors = y - hidden @ shift.T, ops.exp(hidden @ rates.T)
        by_hidden = gradients @ shift + (1 + gradients * centred) @ rates
        return centred / factors, gradients * factors + (by_hidden * (1 - hidden**2)) @ inward.T

    def layer(self) -> Neural:
        inward, shift, rates = map(as_array, self._masked())
        shared = np.flatnonzero(as_array(self.is_shared))
        return Neural(shared, inward[shared].T, as_array(self.bias), shift, rates)

    def _masked(self) -> tuple[Any, Any, Any]:
        outward = _OUTPUT_PACE * self.outward * (1 - self.is_shared)
        return self.inward * self.is_shared, outward[0], outward[1]


class _Flow(keras.Model):
    """With `turns`, the basis is trained too, at the price of an inverse in every step."""

    def __init__(self, basis: Array, is_shared: Array, turns: bool, seed: int) -> None:
        super().__init__()
        size, rng = len(basis), np.random.default_rng(seed)
        self.inner, self.outer = _Neural(is_shared, rng), _Neural(is_shared, rng)
        self.basis, self.inverse = constant(self, basis), constant(self, np.linalg.inv(basis))
        self.turn: Any = constant(self, np.zeros((size, size)), trainable=True) if turns else None
        self.own = constant(self, np.zeros((4, size)), trainable=True)
        self.built = True

    def call(self, inputs: Any) -> Any:
        y, gradients = self.outer(inputs[:, 0], inputs[:, 1])
        y, gradients = ops.matmul(y, ops.transpose(self.inverse)), ops.matmul(gradients, self.basis)
        if self.turn is not None:
            turn = self._turn()
            y, gradients = y @ ops.inv(turn).T, gradients @ turn
        y, gradients = self.inner(y, gradients)
        shift, scale, skew, tails = self._own()
        y, gradients = (y - shift) / scale, gradients * scale
        z = ops.sinh((ops.arcsinh(y) - skew) / tails)
        slope = tails * ops.sqrt((1 + y**2) / (1 + z**2))
        return z + (gradients + y / (1 + y**2)) * slope - z / (1 + z**2)

    def stack(self, basis: Array) -> Stack:
        shift, scale, skew, tails = map(as_array, self._own())
        matrix = basis if self.turn is None else basis @ as_array(self._turn())
        dense = Dense(matrix, np.zeros(len(basis)))
        return Stack(
            (Warp(skew, tails), Scale(shift, scale), self.inner.layer(), dense, self.outer.layer())
        )

    def _turn(self) -> Any:
        return ops.eye(self.turn.shape[0]) + _TURN_PACE * self.turn * (1 - self.outer.is_shared)

    def _own(self) -> tuple[Any, Any, Any, Any]:
        shift, log_scale, skew, log_tails = ops.unstack(ops.convert_to_tensor(self.own))
        return shift, ops.exp(log_scale), _OUTPUT_PACE * skew, ops.exp(_OUTPUT_PACE * log_tails)


def _loss(_: Any, misfit: Any) -> Any:
    """By the logarithm, a few draws from a funnel's neck do not outweigh all the others.

    Without the floor, polishing the draws that already fit would pay more than fitting the rest.
    """
    return ops.log(_FLOOR + ops.mean(misfit**2, axis=1))


def train_flow(
    pairs: Array, basis: Array, is_shared: Array, turns: bool, steps: int, seed: int
) -> Stack:
    model, rng = _Flow(basis, is_shared, turns, seed), np.random.default_rng(seed)
    # Tracing takes longer than training, so an earlier model of this shape takes the new weights.
    compiled = _compiled(len(basis), turns, steps)
    compiled.set_weights(model.get_weights())
    compiled.optimizer.set_weights([0 * as_array(own) for own in compiled.optimizer.variables])
    pairs, nothing = pairs.astype(np.float32), np.zeros(_BATCH, np.float32)
    batches = ((pairs[rng.integers(len(pairs), size=_BATCH)], nothing) for _ in range(steps))
    compiled.fit(batches, shuffle=False, verbose=0)
    return compiled.stack(basis)


@lru_cache(maxsize=1)
def _compiled(size: int, turns: bool, steps: int) -> Any:
    model = _Flow(np.eye(size), np.ones(size), turns, 0)
    rate = keras.optimizers.schedules.CosineDecay(0.0, steps, warmup_target=_RATE, warmup_steps=30)
    model.compile(optimizer=keras.optimizers.Adam(rate, beta_2=0.99), loss=_loss)
    model.optimizer.build(model.trainable_variables)
    return model
