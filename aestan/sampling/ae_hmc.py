"""The paper's Algorithm 1. It is approximate: its states lie on the decoder's surface.

The paper's decoder has no output bias, so positions and momenta are taken from the centre ψ(0).
The mass matrix is the identity times the mean variance that the code explains, which gives the
encoder momenta on the scale of the positions that it was trained on.

The ratio compares like with like: the kinetic energy is that of the decoded momentum at both ends.
The part of a fresh momentum that the encoder drops would count as a gain of about (D − d)/2, and
every proposal would pass until the steps were absurdly long.
"""

from collections.abc import Callable

import numpy as np

from aestan.autoencoder.network import Autoencoder, Network
from aestan.common.arrays import Array, generator
from aestan.engines import base
from aestan.engines.base import Chains
from aestan.sampling.walk import Walk

_ACCEPTANCE = 0.675
_FEWEST_STEPS, _MOST_STEPS = 4.0, 100.0
_MOMENTA = 100


class AeHmc:
    """`density` is log π(θ), and `latent_gradient` the gradient of log π(ψ(z)). Both take rows."""

    def __init__(
        self,
        autoencoder: Autoencoder,
        density: Callable[[Array], Array],
        latent_gradient: Callable[[Array], Array],
        *,
        volume_correction: bool,
        seed: int,
    ) -> None:
        self.encode, self.decode = autoencoder.encode, autoencoder.decode
        self._density, self._latent_gradient = density, latent_gradient
        self._volume_correction, self._seed = volume_correction, seed
        origin = np.zeros(autoencoder.latent)
        self.centre = self.decode(origin)
        self.mass = float((self.decode.jacobian(origin) ** 2).sum() / autoencoder.latent)
        # D2ᵀD2 and its like, so that no leapfrog step or volume term works in D dimensions.
        self._gram = self.decode.weights.T @ self.decode.weights
        self._offset = self.decode.weights.T @ (self.decode.bias - self.centre)
        first = (self.encode.hidden or self.encode).weights
        self._encoder_gram = first @ first.T

    def kinetic_energy(self, momenta: Array) -> Array:
        return np.vecdot(momenta, momenta) / (2 * self.mass)

    def kinetic_gradient(self, latent_momenta: Array) -> Array:
        """The gradient of K(ψ(p)) with respect to the latent p."""
        hidden = self.decode.hidden
        features = latent_momenta if hidden is None else np.tanh(hidden(latent_momenta))
        gradient = (features @ self._gram + self._offset) / self.mass
        return gradient if hidden is None else (gradient * (1 - features**2)) @ hidden.weights

    def leapfrog(self, q: Array, p: Array, step_size: Array, steps: int) -> tuple[Array, Array]:
        force = self._latent_gradient(q)
        for _ in range(steps):
            p = p + step_size / 2 * force
            q = q + step_size * self.kinetic_gradient(p)
            force = self._latent_gradient(q)
            p = p + step_size / 2 * force
        return q, p

    def decoder_log_volume(self, z: Array) -> Array:
        """log √det(JᵀJ) of the decoder, at each row."""
        hidden = self.decode.hidden
        if hidden is None:
            return np.full(len(z), _half_log_det(self._gram))
        inner = _slopes(hidden, z)[:, :, None] * hidden.weights
        return _half_log_det(inner.mT @ self._gram @ inner)

    def encoder_log_volume(self, points: Array) -> Array:
        """log √det(J·Jᵀ) of the encoder, at each row."""
        hidden = self.encode.hidden
        if hidden is None:
            return np.full(len(points), _half_log_det(self._encoder_gram))
        outer = self.encode.weights * _slopes(hidden, points)[:, None, :]
        return _half_log_det(outer @ self._encoder_gram @ outer.mT)

    def propose(
        self, points: Array, momenta: Array, step_size: Array, steps: int
    ) -> tuple[Array, Array, Array]:
        """The proposed θ, the gain in kinetic energy, and the log of the Gramian volume terms."""
        shifted = self.centre + momenta
        q, p = self.leapfrog(self.encode(points), first := self.encode(shifted), step_size, steps)
        volume = np.zeros(len(points))
        if self._volume_correction:
            terms = self.decoder_log_volume(np.vstack([q, p]))
            terms += self.encoder_log_volume(np.vstack([points, shifted]))
            volume = terms.reshape(2, -1).sum(axis=0)
        before, after = (self.kinetic_energy(self.decode(own) - self.centre) for own in (first, p))
        return self.decode(q), after - before, volume

    def warm_up(self, walk: Walk, iterations: int) -> None:
        """Adapts the step size, and the steps to a quarter period of the slowest direction."""
        rng = generator(self._seed, "speeds")
        momenta = np.sqrt(self.mass) * rng.standard_normal((_MOMENTA, len(self.centre)))
        speeds = self.kinetic_gradient(self.encode(self.centre + momenta)).std(axis=0)
        for done in range(0, iterations, window := max(1, iterations // 4)):
            points = self.draw(walk, min(window, iterations - done), adapt_from=done).points
            slowest = (self.encode(points).std(axis=(0, 1)) / speeds).max()
            steps = np.pi / 2 * slowest / walk.step_size.mean()
            walk.steps = float(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))

    def draw(self, walk: Walk, draws: int, adapt_from: int | None = None) -> Chains:
        """With `adapt_from`, the number of iterations already done, the step size adapts."""
        rng = np.random.default_rng([self._seed, walk.stream])
        count = len(walk.points)
        walk.stream += count
        points = np.empty((count, draws, walk.points.shape[1]))
        stats = np.zeros((count, draws, len(base.STATS)))
        density = self._density(walk.points)
        for iteration in range(draws):
            momenta = np.sqrt(self.mass) * rng.standard_normal(walk.points.shape)
            # Drawn anew each iteration, so that no period of the dynamics is hit.
            steps = round(walk.steps * rng.uniform(0.5, 1.5))
            with np.errstate(all="ignore"):
                proposed, gain, volume = self.propose(
                    walk.points, momenta, walk.step_size[:, None], steps
                )
                new_density = self._density(proposed)
                energy = self.kinetic_energy(momenta) - density
                new_energy = energy + gain + density - new_density
                chance = np.nan_to_num(np.exp(np.minimum(energy - new_energy + volume, 0)))
            moves = rng.uniform(size=count) < chance
            walk.points = np.where(moves[:, None], proposed, walk.points)
            density = np.where(moves, new_density, density)
            points[:, iteration], row = walk.points, stats[:, iteration]
            row[:, base.LP], row[:, base.ACCEPTANCE], row[:, base.STEPS] = density, chance, steps
            row[:, base.STEP_SIZE] = walk.step_size
            row[:, base.ENERGY] = np.where(moves, new_energy, energy)
            if adapt_from is not None:
                pace = 4 / (adapt_from + iteration + 10) ** 0.9
                walk.step_size = walk.step_size * np.exp(pace * (chance.mean() - _ACCEPTANCE))
        return Chains(points, stats, walk.step_size, walk.inv_metric)


def _slopes(hidden: Network, rows: Array) -> Array:
    return 1 - np.tanh(hidden(rows)) ** 2


def _half_log_det(matrices: Array) -> Array:
    return np.linalg.slogdet(matrices)[1] / 2
