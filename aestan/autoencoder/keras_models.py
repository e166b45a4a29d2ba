"""What the package asks of Keras. `keras_training.py` does each job, in Keras's own process."""

from pathlib import Path

from aestan.autoencoder.keras_backend import call
from aestan.autoencoder.network import Autoencoder, Training
from aestan.common.arrays import Array
from aestan.layers.stack import Stack


def train_misfit(directions: Array, train: Array, held_out: Array) -> tuple[Array, Array, Training]:
    """Train on (n, 2, D) pairs of standardised x and h. Returns the factors on s, and V."""
    return call("train_misfit", directions, train, held_out)


def train_reconstruction(
    start: Autoencoder, train: Array, held_out: Array
) -> tuple[Autoencoder, Training]:
    """Train on (n, D) standardised samples."""
    return call("train_reconstruction", start, train, held_out)


def train_flow(pairs: Array, masks: list[Array], warped: int, seed: int) -> Stack:
    """Train on (n, 2, D) pairs of nearly white draws and gradients.

    Each mask gets a network, which moves as many of the first values as the mask is long.
    """
    return call("train_flow", pairs, masks, warped, seed)


def save(autoencoder: Autoencoder, path: Path) -> None:
    """Plain dense layers, so that `keras.saving.load_model` needs nothing from aestan."""
    call("save", autoencoder, path.absolute())
