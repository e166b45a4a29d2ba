"""Each group's Gaussian effects, given their SDs and correlations, however extreme those are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_PRODUCT, PER_VALUE, Layer

_AT_ONCE = 100_000  # entries of the groups' matrices, over all the vectors of one pass
_PER_OPERATION = 1e-7  # seconds


@dataclass(frozen=True)
class Covariance:
    """Its root is A = diag(exp(x[scales]))·L, where L is the Cholesky factor of a correlation
    matrix whose partial correlations are tanh(rates·x[angles]), as Stan has them."""

    scales: Array
    angles: Array  # square, as is `rates`, which is zero wherever there is no correlation
    rates: Array

    def root(self, x: Array) -> Array:
        """As (row, column, vector, 1), for one x in each row."""
        partial, lengths = self._parts(x)
        return _last((partial + np.eye(len(self.scales))) * lengths)

    def pull(self, x: Array, by_root: Array, pulled: Array) -> None:
        """Adds to `pulled`. `by_root` is (vector, row, column)."""
        partial, lengths = self._parts(x)
        by_log = by_root * (partial + np.eye(len(self.scales))) * lengths
        by_angle = by_root * lengths * (1 - partial**2) - partial * (by_log @ self.before.T)
        pulled[:, self.scales] += by_log.sum(axis=2)
        is_used = self.rates != 0
        pulled[:, self.angles[is_used]] += (by_angle * self.rates)[:, is_used]

    @cached_property
    def before(self) -> Array:
        return np.triu(np.ones(self.rates.shape), 1)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        angles = self.rates * x[:, self.angles]
        logs = x[:, self.scales, None] - np.log(np.cosh(angles)) @ self.before
        return np.tanh(angles), np.exp(logs)


@dataclass(frozen=True)
class Effects(Layer):
    """Each column of `own` is a group. Its effects are r = A·z, with z standard normal a priori.

    The data are taken to add r·(pulls·(1, x[hubs])) − r·precision·r/2 to the log density, and x
    there is z whitened. y has z, or if there are `means`, r + means·(1, x[hubs]).
    """

    kind, output = "effects", "grouped"
    summary = "each group's effects follow their SDs and correlations"
    stored_as = ("scales", "angles", "rates", "own", "hubs", "precision", "pulls", "means")

    scales: Array  # these three are the covariance
    angles: Array
    rates: Array
    own: Array  # (effect, group)
    hubs: Array
    precision: Array  # (effect, effect, group)
    pulls: Array  # (own.size, 1 + hubs), as are `means` unless they have no rows
    means: Array

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.scales, self.angles, self.rates)

    def decode(self, x: Array) -> Array:
        return self._in_parts(self._decode, x)

    def encode(self, y: Array) -> Array:
        return self._in_parts(self._encode, y)

    def pull(self, x: Array, gradients: Array) -> Array:
        return self._in_parts(self._pull, x, gradients)

    def log_jacobian(self, x: Array) -> Array:
        return self._in_parts(self._log_jacobian, x)

    def weights(self) -> dict[str, Array]:
        return {
            "scales": self.scales + 1,
            "angles": self.angles.ravel("F") + 1,
            "rates": self.rates,
            "before": self.covariance.before,
            "unit": np.eye(len(self.own)),
            "own": self.own.ravel() + 1,
            "hubs": self.hubs + 1,
            "precision": self.precision.reshape(len(self.own), -1).T,
            "pulls": self.pulls,
            "means": self.means,
        }

    def price(self) -> float:
        (size, groups), products = self.own.shape, self.pulls.size + self.means.size
        operations = 25 + 4 * size**2 + size**3 / 2
        per_group = PER_VALUE * size * (1 + size / 4) + 6 * PER_PRODUCT * size**3
        return _PER_OPERATION * operations + groups * per_group + PER_PRODUCT * products

    def _decode(self, x: Array) -> Array:
        root, factor, pull = self._gaussian(x)
        y, inverse = x.copy(), inverted(factor)
        z = times(inverse, columns(x, self.own) + times(flipped(inverse), pull))
        y[:, self.own] = rows(times(root, z) + self._at(self.means, x) if self._is_centred else z)
        return y

    def _encode(self, y: Array) -> Array:
        root, factor, pull = self._gaussian(y)
        x, z = y.copy(), columns(y, self.own)
        if self._is_centred:
            z = times(inverted(root), z - self._at(self.means, y))
        x[:, self.own] = rows(times(factor, z) - times(flipped(inverted(factor)), pull))
        return x

    def _log_jacobian(self, x: Array) -> Array:
        root, factor, _ = self._gaussian(x)
        sds = (root.diagonal() if self._is_centred else 1) / factor.diagonal()
        return np.log(sds).sum(axis=(1, 2))

    def _pull(self, x: Array, gradients: Array) -> Array:
        root, factor, pull = self._gaussian(x)
        inverse, xi, pulled = inverted(factor), columns(x, self.own), gradients.copy()
        mean, unit = (
            times(inverse, times(flipped(inverse), pull)),
            np.eye(len(root))[..., None, None],
        )
        by_y = by_z = columns(gradients, self.own)
        by_root = np.zeros((len(x), *self.rates.shape))
        if self._is_centred:
            by_z = times(flipped(root), by_y)
            by_root += _summed(by_y, mean + times(inverse, xi))
            by_root += self.own.shape[1] * unit[..., 0, 0] / root.diagonal()
            pulled[:, self.hubs] += rows(by_y).reshape(len(x), -1) @ self.means[:, 1:]
        by_xi = times(flipped(inverse), by_z)
        by_pull = times(inverse, by_xi)
        # A change of the precision moves its factor by the lower half of that change, whitened.
        white = (by_xi * flipped(xi) + unit) * (np.tri(len(root))[..., None, None] - unit / 2)
        by_whole = -times(times(inverse, white), flipped(inverse)) - by_pull * flipped(mean)
        seen = times(self.precision[:, :, None], root)
        by_root += _summed(seen, by_whole + flipped(by_whole))
        by_root += _summed(self._at(self.pulls, x), by_pull)
        pulled[:, self.own] = rows(by_xi)
        pulled[:, self.hubs] += rows(times(root, by_pull)).reshape(len(x), -1) @ self.pulls[:, 1:]
        self.covariance.pull(x, by_root, pulled)
        return pulled

    def _gaussian(self, x: Array) -> tuple[Array, Array, Array]:
        """A, the lower triangular R whose RᵀR is the precision of z, and the pull on z."""
        root = self.covariance.root(x)
        factor = times(flipped(root), times(self.precision[:, :, None], root))
        for at in reversed(range(len(root))):
            factor[at, at] += 1
            factor[at, : at + 1] /= np.sqrt(factor[at, at])
            factor[:at, :at] -= factor[at, :at, None] * factor[at, None, :at]
            factor[:at, at] = 0
        return root, factor, times(flipped(root), self._at(self.pulls, x))

    def _at(self, loads: Array, x: Array) -> Array:
        values = loads[:, 0] + x[:, self.hubs] @ loads[:, 1:].T
        return values.reshape(len(x), *self.own.shape).swapaxes(0, 1)[:, None]

    @property
    def _is_centred(self) -> bool:
        return bool(len(self.means))

    def _in_parts(self, work: Callable[..., Array], *arrays: Array) -> Array:
        flat = [one.reshape(-1, one.shape[-1]) for one in arrays]
        count = max(1, _AT_ONCE // self.precision.size)
        starts = range(0, max(len(flat[0]), 1), count)
        found = np.concatenate([work(*(one[at : at + count] for one in flat)) for at in starts])
        return found.reshape(arrays[0].shape[:-1] + found.shape[1:])


# Many small matrices, as (row, column, vector, group): NumPy is slow along short last axes.


def columns(x: Array, own: Array) -> Array:
    return x[:, own].swapaxes(0, 1)[:, None]


def rows(values: Array) -> Array:
    """The inverse of `columns`."""
    return values[:, 0].swapaxes(0, 1)


def times(first: Array, second: Array) -> Array:
    return np.einsum("ij...,jk...->ik...", first, second)


def flipped(matrices: Array) -> Array:
    return matrices.swapaxes(0, 1)


def inverted(lower: Array) -> Array:
    inverse = np.zeros(lower.shape)
    for at in range(len(lower)):
        inverse[at, :at] = -times(lower[None, at, :at], inverse[:at, :at])[0]
        inverse[at, at] = 1
        inverse[at, : at + 1] /= lower[at, at]
    return inverse


def _summed(first: Array, second: Array) -> Array:
    """first·secondᵀ over the groups, as (vector, row, column)."""
    return np.einsum("ikpg,jkpg->pij", first, second)


def _last(matrices: Array) -> Array:
    return np.moveaxis(matrices, 0, -1)[..., None]
