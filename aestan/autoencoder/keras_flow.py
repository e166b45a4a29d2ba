"""A decoder that Keras trains on draws and their gradients. Only Keras's process imports this.

Its layers are a few neural ones after a warp. The model runs them backward, with the chain
rule written out, and gives the misfit z + ∇log π(z).
"""

from functools import lru_cache
from typing import Any

import keras
import numpy as np
from keras import ops

from aestan.common.arrays import Array
from aestan.layers import Neural, Warp
from aestan.layers.stack import Stack

_FLOOR = 1.5  # of a misfit: less costs few steps
_HIDDEN, _BATCH, _RATE, _STEPS = 12, 128, 0.02, 2000
# Adam moves all weights alike, so those that each value has many of are slowed.
_OUTPUT_PACE = 0.3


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
        self.size, self.is_shared = size, constant(self, 1.0 * is_shared[:, None])
        self.inward = constant(self, first / np.sqrt(4 * is_shared.sum()), trainable=True)
        # The first unit starts out nearly constant, and stands in for a bias of the outputs.
        self.bias = constant(self, np.append(3, rng.normal(size=_HIDDEN - 1) / 2), trainable=True)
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


class _Warp(keras.Layer):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.size, self.own = size, constant(self, np.zeros((2, size)), trainable=True)
        self.built = True

    def call(self, y: Any, gradients: Any) -> tuple[Any, Any]:
        skew, tails = self._shape()
        z = ops.sinh((ops.arcsinh(y) - skew) / tails)
        slope = tails * ops.sqrt((1 + y**2) / (1 + z**2))
        return z, (gradients + y / (1 + y**2)) * slope - z / (1 + z**2)

    def layer(self) -> Warp:
        return Warp(*map(as_array, self._shape()))

    def _shape(self) -> tuple[Any, Any]:
        return _OUTPUT_PACE * self.own[0], ops.exp(_OUTPUT_PACE * self.own[1])


class _Flow(keras.Model):
    def __init__(self, masks: list[Array], warped: int, seed: int) -> None:
        super().__init__()
        rng = np.random.default_rng(seed)
        self.parts: list[Any] = [_Warp(warped), *(_Neural(mask, rng) for mask in masks)]
        self.built = True

    def call(self, inputs: Any) -> Any:
        pair = inputs[:, 0], inputs[:, 1]
        for part in self.parts[::-1]:
            heads = part(*(own[:, : part.size] for own in pair))
            pair = tuple(
                ops.hstack([head, own[:, part.size :]])
                for head, own in zip(heads, pair, strict=True)
            )
        return pair[0] + pair[1]

    def stack(self) -> Stack:
        return Stack(tuple(part.layer() for part in self.parts))


def _loss(_: Any, misfit: Any) -> Any:
    """By the logarithm, a few draws from a funnel's neck do not outweigh all the others.

    Without the floor, polishing the draws that already fit would pay more than fitting the rest.
    """
    return ops.log(_FLOOR + ops.sum(misfit**2, axis=1))


def train_flow(pairs: Array, masks: list[Array], warped: int, seed: int) -> Stack:
    model, rng = _Flow(masks, warped, seed), np.random.default_rng(seed)
    # Tracing takes longer than training, so an earlier model of this shape takes the new weights.
    compiled = _compiled(tuple(map(len, masks)), warped)
    compiled.set_weights(model.get_weights())
    compiled.optimizer.set_weights([0 * as_array(own) for own in compiled.optimizer.variables])
    pairs, nothing = pairs.astype(np.float32), np.zeros(_BATCH, np.float32)
    batches = ((pairs[rng.integers(len(pairs), size=_BATCH)], nothing) for _ in range(_STEPS))
    compiled.fit(batches, shuffle=False, verbose=0)
    return compiled.stack()


@lru_cache(maxsize=1)
def _compiled(sizes: tuple[int, ...], warped: int) -> Any:
    model = _Flow([np.ones(size) for size in sizes], warped, 0)
    rate = keras.optimizers.schedules.CosineDecay(0.0, _STEPS, warmup_target=_RATE, warmup_steps=30)
    model.compile(optimizer=keras.optimizers.Adam(rate, beta_2=0.99), loss=_loss)
    model.optimizer.build(model.trainable_variables)
    return model
