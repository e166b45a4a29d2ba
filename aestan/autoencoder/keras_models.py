"""What the package asks of Keras. `keras_training.py` does each job, in Keras's own process."""

from pathlib import Path

from aestan.autoencoder.keras_backend import call
from aestan.autoencoder.network import Autoencoder, Training
from aestan.common.arrays import Array


def train_misfit(directions: Array, train: Array, held_out: Array) -> tuple[Array, Array, Training]:
    """Train on (n, 2, D) pairs of standardised x and h. Returns the factors on s, and V."""
    return call("train_misfit", directions, train, held_out)


def train_reconstruction(
    start: Autoencoder, train: Array, held_out: Array
) -> tuple[Autoencoder, Training]:
    """Train on (n, D) standardised samples."""
    return call("train_reconstruction", start, train, held_out)


def save(autoencoder: Autoencoder, path: Path) -> None:
    """Plain dense layers, so that `keras.saving.load_model` needs nothing from aestan."""
    call("save", autoencoder, path.absolute())
