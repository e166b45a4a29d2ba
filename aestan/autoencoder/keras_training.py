"""The Keras models and their training. Only Keras's own process imports this."""

from pathlib import Path
from typing import Any

import keras
import numpy as np

from aestan.autoencoder.keras_flow import as_array, constant
from aestan.autoencoder.keras_flow import train_flow as train_flow
from aestan.autoencoder.network import Autoencoder, Network, Training
from aestan.common.arrays import Array

_EPOCHS = 100
_PATIENCE = 8
_LEAST_GAIN = 0.002  # of the held-out loss, within that many epochs
_BATCH = 128


class _MisfitAutoencoder(keras.Model):
    """Input, code and output layers with tied weights, over r = s·h + x/s. Returns P·r.

    The weights are changes to the start. That of V is multiplied by `pace`, which slows it.
    """

    def __init__(self, directions: Array, pace: float) -> None:
        super().__init__()
        self.turn = constant(self, np.zeros(directions.shape), trainable=True)
        self.log_scale = constant(self, np.zeros(len(directions)), trainable=True)
        self.start, self.pace = constant(self, directions), constant(self, np.array(pace))
        self.built = True

    def call(self, inputs: Any) -> Any:
        scale, directions = keras.ops.exp(self.log_scale), self.start + self.pace * self.turn
        misfit = inputs[:, 0] / scale + inputs[:, 1] * scale
        code = keras.ops.matmul(misfit, directions)
        return misfit - keras.ops.matmul(code, keras.ops.transpose(directions))


def train_misfit(directions: Array, train: Array, held_out: Array) -> tuple[Array, Array, Training]:
    # The closed form has the best V for its s, but stops short of the best s. So s takes long
    # steps, and V short ones: the shorter, the less of the misfit it leaves.
    misfit = train.sum(axis=1)
    left = misfit - misfit @ directions @ directions.T
    pace = float(0.1 * np.sqrt(np.linalg.norm(left) / (np.linalg.norm(misfit) or 1)))
    model = _MisfitAutoencoder(directions, pace)
    training = _fit(
        model,
        (train, np.zeros_like(train[:, 0])),
        (held_out, np.zeros_like(held_out[:, 0])),
        rate=0.3 / np.sqrt(len(directions)),
        batch=len(train),  # the noise of smaller batches is more than there is left to gain
    )
    return np.exp(as_array(model.log_scale)), directions + pace * as_array(model.turn), training


def train_reconstruction(
    start: Autoencoder, train: Array, held_out: Array
) -> tuple[Autoencoder, Training]:
    model = _as_keras(start)
    # Adam moves every weight by about the rate, so wider layers need a smaller one.
    rate = 0.01 / np.sqrt(train.shape[1])
    training = _fit(model, (train, train), (held_out, held_out), rate, min(_BATCH, len(train)))
    return Autoencoder(*(_as_network(half) for half in model.layers)), training


def save(autoencoder: Autoencoder, path: Path) -> None:
    _as_keras(autoencoder).save(path)


def _fit(
    model: Any, train: tuple[Array, Array], held_out: tuple[Array, Array], rate: float, batch: int
) -> Training:
    """Train with early stopping. The starting weights stay unless an epoch beats them.

    `model.fit` spends longer on setting up an epoch than these models do on its steps.
    """

    def held_out_loss() -> float:
        return float(np.mean((model.predict_on_batch(inputs) - held_out[1]) ** 2))

    model.compile(optimizer=keras.optimizers.Adam(float(rate)), loss="mse")
    # A short last batch would be traced and compiled anew.
    starts = range(0, len(train[0]) - batch + 1, batch)
    batches = [[_tensor(part[at : at + batch]) for part in train] for at in starts]
    inputs = _tensor(held_out[0])
    best, training = model.get_weights(), Training([], [held_out_loss()])
    for _ in range(_EPOCHS):
        training.loss.append(float(np.mean([model.train_on_batch(*pair) for pair in batches])))
        if (loss := held_out_loss()) < min(training.held_out):
            best = model.get_weights()
        training.held_out.append(loss)
        earlier, recent = training.held_out[1:-_PATIENCE], training.held_out[-_PATIENCE:]
        if earlier and not min(recent) < (1 - _LEAST_GAIN) * min(earlier):
            break
    model.set_weights(best)
    return training


def _as_keras(autoencoder: Autoencoder) -> Any:
    def half(network: Network, name: str) -> Any:
        hidden = [(network.hidden, "tanh")] if network.hidden else []
        model = keras.Sequential([keras.Input((network.inputs,))], name=name)
        for layer, activation in [*hidden, (network, "linear")]:
            model.add(keras.layers.Dense(len(layer.bias), activation, kernel_initializer="zeros"))
            model.layers[-1].set_weights([layer.weights.T, layer.bias])
        return model

    halves = [half(autoencoder.encode, "encoder"), half(autoencoder.decode, "decoder")]
    return keras.Sequential([keras.Input((autoencoder.encode.inputs,)), *halves])


def _as_network(half: Any) -> Network:
    *hidden, last = (
        Network(as_array(dense.kernel).T, as_array(dense.bias)) for dense in half.layers
    )
    return Network(last.weights, last.bias, *hidden)


def _tensor(values: Array) -> Any:
    return keras.ops.convert_to_tensor(values.astype(np.float32))
