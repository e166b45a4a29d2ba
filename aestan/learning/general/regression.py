"""Ridge regressions of many outputs on the same hidden units, cut to a low rank."""

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.hidden import Output
from aestan.layers.layer import PER_PRODUCT
from aestan.layers.sparse import PER_LINK
from aestan.learning.general.thrift import Thrift

_RIDGES = 10.0 ** np.arange(-8, 1.1, 0.5)
_PER_MOVING_LINK = 2 * PER_LINK + 10 * PER_PRODUCT
_LEAST_SPARE = 0.1  # of a point's leverage, since the ridge keeps it from one


class Smoother:
    """`units` has a row for each point. One with more `freedom` is shrunk less, in any units."""

    def __init__(self, units: Array, weights: Array, freedom: Array, thrift: Thrift) -> None:
        self._thrift = thrift
        self.units, self.weights = units, weights / weights.sum()
        self._middle = self.weights @ units
        spread = np.sqrt(self.weights @ (units - self._middle) ** 2)
        self._freedom = freedom = freedom / (spread + 1e-9 * np.abs(self._middle) + 1e-300)
        design = np.sqrt(self.weights)[:, None] * (units - self._middle) * freedom
        self._left, self._sizes, self._right = np.linalg.svd(design, full_matrices=False)

    def unexplained(self, columns: Array) -> Array:
        """What the units leave of these, with the weights."""
        centred = np.sqrt(self.weights)[:, None] * (columns - self.weights @ columns)
        return centred - self._left @ (self._left.T @ centred)

    def held_out_errors(self, values: Array) -> Array:
        """For each point, about the sum of squared errors if it had been left out."""
        errors = self.unexplained(values)
        spare = np.maximum(1 - self.weights - np.vecdot(self._left, self._left), _LEAST_SPARE)
        return np.vecdot(errors, errors) / self.weights / spare**2

    def fit(self, values: Array, importance: Array | float = 1.0) -> Output:
        """`importance` turns an error in each column into the root of its misfit."""
        return self._output(self.weights @ values, self._smoothed(values, importance), importance)

    def fit_sparingly(self, values: Array, importance: Array) -> tuple[Array, Array, Output]:
        """The columns' constant parts, those that move enough to matter, and how they do."""
        mean, parts = self.weights @ values, self._smoothed(values, importance)
        energy = np.vecdot(parts.T, parts.T) * importance**2
        moving = self._thrift.kept(energy, _PER_MOVING_LINK)
        found = self._output(mean[moving], parts[:, moving], importance[moving])
        mean[moving] = found.base
        return mean, moving, Output(0 * found.base, found.loads, found.code)

    def _smoothed(self, values: Array, importance: Array | float) -> Array:
        """Along the design's singular vectors, with the ridge that cross-validates best."""
        centred = np.sqrt(self.weights)[:, None] * (values - self.weights @ values)
        parts = self._left.T @ centred
        total, along = (((one * importance) ** 2).sum(axis=1) for one in (centred, parts))
        kept = self._sizes**2 / (self._sizes**2 + _RIDGES[:, None])
        left = np.maximum(total.sum() - (2 * kept - kept**2) @ along, 1e-12 * total.sum())
        spare = np.maximum(len(values) - 1 - 1.2 * kept.sum(axis=1), 1e-6)
        return kept[np.argmin(left / spare**2), :, None] * parts

    def _output(self, mean: Array, parts: Array, importance: Array | float) -> Output:
        weighted = parts * importance
        energy, axes = np.linalg.eigh(weighted @ weighted.T)
        price = PER_PRODUCT * (len(mean) + self.units.shape[1])
        axes = axes[:, -max(1, len(self._thrift.kept(energy.clip(0), price))) :]
        inverse = self._sizes / (self._sizes**2 + _RIDGES[0] ** 2)
        code, loads = (axes.T * inverse) @ self._right * self._freedom, parts.T @ axes
        return Output(mean - loads @ (code @ self._middle), loads, code)
