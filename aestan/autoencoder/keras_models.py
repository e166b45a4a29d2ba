"""The one place that imports Keras."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from aestan.autoencoder.keras_backend import choose_backend
from aestan.autoencoder.network import Autoencoder, Network, Training
from aestan.common.arrays import Array
from aestan.common.errors import AestanError

choose_backend()
try:
    import keras
except (ImportError, ValueError) as error:
    raise AestanError(
        f"Keras did not start: {error}. Set KERAS_BACKEND=jax, or use --autoencoder pca."
    ) from error

_EPOCHS = 100
_PATIENCE = 8
_BATCH = 128


class _MisfitAutoencoder(keras.Model):
    """Input, code and output layers with tied weights, over r = s·h + x/s − m. Returns P·r."""

    def __init__(self, directions: Array) -> None:
        super().__init__()
        self.directions = self.add_weight(shape=directions.shape, initializer="zeros")
        self.directions.assign(directions)
        self.log_scale = self.add_weight(shape=(len(directions),), initializer="zeros")
        self.shift = self.add_weight(shape=(len(directions),), initializer="zeros")

    def call(self, inputs: Any) -> Any:
        scale = keras.ops.exp(self.log_scale)
        misfit = inputs[:, 0] / scale + inputs[:, 1] * scale - self.shift
        code = keras.ops.matmul(misfit, self.directions)
        return misfit - keras.ops.matmul(code, keras.ops.transpose(self.directions))


def train_misfit(directions: Array, train: Array, held_out: Array) -> tuple[Array, Array, Training]:
    """Train on (n, 2, D) pairs of standardised x and h. Returns the factors on s, and V."""
    model = _MisfitAutoencoder(directions)
    training = _fit(
        model,
        (train, np.zeros_like(train[:, 0])),
        (held_out, np.zeros_like(held_out[:, 0])),
        learning_rate=0.01 / np.sqrt(len(directions)),
    )
    return np.exp(_array(model.log_scale)), _array(model.directions), training


def train_reconstruction(
    start: Autoencoder, train: Array, held_out: Array
) -> tuple[Autoencoder, Training]:
    model = _as_keras(start)
    # Adam moves every weight by about the rate, so wider layers need a smaller one.
    rate = 0.01 / np.sqrt(train.shape[1])
    training = _fit(model, (train, train), (held_out, held_out), learning_rate=rate)
    return Autoencoder(*(_as_network(half) for half in model.layers)), training


def save(autoencoder: Autoencoder, path: Path) -> None:
    """Plain dense layers, so that `keras.saving.load_model` needs nothing from aestan."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _as_keras(autoencoder).save(path)


def _fit(
    model: Any, train: tuple[Array, Array], held_out: tuple[Array, Array], learning_rate: float
) -> Training:
    """Train with early stopping. The starting weights stay unless an epoch beats them."""
    model.compile(optimizer=keras.optimizers.Adam(float(learning_rate)), loss="mse")
    batch = min(_BATCH, len(train[0]))
    whole = len(train[0]) // batch * batch  # a short last batch would be traced and compiled anew
    start_weights = model.get_weights()
    start_loss = float(model.evaluate(*held_out, batch_size=len(held_out[0]), verbose=0))
    history = model.fit(
        train[0][:whole],
        train[1][:whole],
        batch_size=batch,
        epochs=_EPOCHS,
        validation_data=held_out,
        validation_batch_size=len(held_out[0]),
        callbacks=[keras.callbacks.EarlyStopping(patience=_PATIENCE, restore_best_weights=True)],
        shuffle=False,  # Keras would shuffle with the caller's global random state
        verbose=0,
    ).history
    if not min(history["val_loss"]) < start_loss:
        model.set_weights(start_weights)
    return Training(history["loss"], [start_loss, *history["val_loss"]])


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
    *hidden, last = (Network(_array(dense.kernel).T, _array(dense.bias)) for dense in half.layers)
    return Network(last.weights, last.bias, *hidden)


def _array(variable: Any) -> Array:
    return np.array(keras.ops.convert_to_numpy(variable.value), dtype=float)
