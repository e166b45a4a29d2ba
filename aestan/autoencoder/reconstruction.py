"""The paper's autoencoder: it reconstructs the pre-samples, so keeps their widest directions."""

import numpy as np

from aestan.autoencoder import keras_models
from aestan.autoencoder.directions import top_directions
from aestan.autoencoder.network import Autoencoder, Network, Training
from aestan.common.arrays import Array

_HELD_OUT_SHARE = 0.2
_TANH_GAIN = 0.2  # tanh is nearly linear here, so training starts beside the closed form


def fit_reconstruction(samples: Array, latent: int, *, kind: str, seed: int) -> Autoencoder:
    """Fit to (n, D) samples. `kind` is pca, linear or tanh. The code is centred and whitened."""
    return train_reconstruction(samples, latent, kind=kind, seed=seed)[0]


def train_reconstruction(
    samples: Array, latent: int, *, kind: str, seed: int
) -> tuple[Autoencoder, Training | None]:
    """`fit_reconstruction`, with Keras's losses where it ran."""
    if kind == "pca":
        return _principal_components(samples, latent), None
    rng = np.random.default_rng(seed)
    centre, spread = samples.mean(axis=0), float(np.sqrt(samples.var(axis=0).mean())) or 1.0
    standard = (samples - centre) / spread
    held = max(1, int(_HELD_OUT_SHARE * len(samples)))
    train, held_out = rng.permutation(standard[:-held]), standard[-held:]
    start = _principal_components(train, latent)
    if kind == "tanh":
        start = _with_hidden_layers(start, rng)
    trained, training = keras_models.train_reconstruction(start, train, held_out)
    return _whitened(_in_units(trained, centre, spread), samples), training


def _principal_components(samples: Array, latent: int) -> Autoencoder:
    centre = samples.mean(axis=0)
    directions = top_directions(samples - centre, latent)
    encode = Network(directions.T, -directions.T @ centre)
    return _whitened(Autoencoder(encode, Network(directions, centre)), samples)


def _whitened(autoencoder: Autoencoder, samples: Array) -> Autoencoder:
    code = autoencoder.encode(samples)
    mean = code.mean(axis=0)
    variance, axes = np.linalg.eigh((code - mean).T @ (code - mean) / len(code))
    axes = axes[:, ::-1]
    sd = np.sqrt(np.maximum(variance[::-1], 1e-8 * variance[-1] + 1e-300))
    whiten = Network((axes / sd).T, -(axes / sd).T @ mean)
    colour = Network(axes * sd, mean)
    return Autoencoder(whiten.after(autoencoder.encode), autoencoder.decode.after(colour))


def _with_hidden_layers(linear: Autoencoder, rng: np.random.Generator) -> Autoencoder:
    """Nearly the same map, through tanh layers that have spare units to learn with."""
    size, spare = linear.latent, max(linear.latent, 8)
    widen = np.vstack([_TANH_GAIN * np.eye(size), rng.normal(size=(spare, size)) / np.sqrt(size)])
    hidden = Network(widen, np.concatenate([np.zeros(size), rng.normal(size=spare)]))
    narrow = np.hstack([np.eye(size) / _TANH_GAIN, np.zeros((size, spare))])
    bottleneck = Network(narrow, np.zeros(size), hidden)
    return Autoencoder(bottleneck.after(linear.encode), linear.decode.after(bottleneck))


def _in_units(standard: Autoencoder, centre: Array, spread: float) -> Autoencoder:
    """Undo x ↦ (x − centre) / spread on both ends."""
    encode, decode = standard.encode, standard.decode
    first = encode.hidden or encode
    first = Network(first.weights / spread, first.bias - first.weights @ centre / spread)
    return Autoencoder(
        first if encode.hidden is None else Network(encode.weights, encode.bias, first),
        Network(spread * decode.weights, centre + spread * decode.bias, decode.hidden),
    )
