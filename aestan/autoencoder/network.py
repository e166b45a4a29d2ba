"""Encoders and decoders as plain arrays. The last axis of every input is the vector."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array


@dataclass(frozen=True)
class Network:
    """x ↦ bias + weights·x, or with a hidden layer, x ↦ bias + weights·tanh(hidden(x))."""

    weights: Array
    bias: Array
    hidden: "Network | None" = None

    @property
    def inputs(self) -> int:
        return int((self.hidden or self).weights.shape[1])

    def __call__(self, x: Array) -> Array:
        features = x if self.hidden is None else np.tanh(self.hidden(x))
        return features @ self.weights.T + self.bias

    def jacobian(self, x: Array) -> Array:
        """The (outputs, inputs) matrix of derivatives at one point."""
        if self.hidden is None:
            return self.weights
        return (self.weights * (1 - np.tanh(self.hidden(x)) ** 2)) @ self.hidden.weights

    def after(self, first: "Network") -> "Network":
        """This network applied to the output of an affine one."""
        if self.hidden is not None:
            return Network(self.weights, self.bias, self.hidden.after(first))
        return Network(self.weights @ first.weights, self(first.bias), first.hidden)


@dataclass(frozen=True)
class Autoencoder:
    encode: Network
    decode: Network

    @property
    def latent(self) -> int:
        return self.decode.inputs


@dataclass(frozen=True)
class Training:
    """Keras's loss per epoch. `held_out[0]` is the loss of the closed form it started from."""

    loss: list[float]
    held_out: list[float]

    @property
    def improved(self) -> bool:
        """Whether an epoch beat the starting weights, so that Keras's weights were used."""
        return any(loss < self.held_out[0] for loss in self.held_out[1:])
