"""Fitting the layer at ever more values of t, chosen where it is worst."""

from dataclasses import replace

import numpy as np

from aestan.common import progress
from aestan.common.arrays import Array
from aestan.layers import Triangular
from aestan.layers.layer import PER_VALUE
from aestan.layers.marginal import Marginal
from aestan.layers.stack import Stack
from aestan.layers.triangular import FIXED_PRICE
from aestan.learning import limits
from aestan.learning.general.correction import correction
from aestan.learning.general.interpolation import Interpolation, interpolated
from aestan.learning.general.laplace import Conditionals, conditionals
from aestan.learning.general.structure import Structure
from aestan.learning.general.thrift import Thrift
from aestan.learning.probing import behind


class Fitter:
    """Keeps every point that it has found, for each later fit."""

    def __init__(
        self, structure: Structure, found: Conditionals, price: float, rng: np.random.Generator
    ) -> None:
        """`price` is that of the model's own gradient."""
        size = found.points.shape[1]
        self._thrift = Thrift(price + FIXED_PRICE + PER_VALUE * size, size)
        self._structure, self._found, self._rng = structure, found, rng
        self._shared = len(structure.shared)
        by_memory = limits.MOST_NUMBERS / (found.links[0].size + 3 * found.points[0].size)
        by_gradients = limits.MOST_GRADIENTS / (2 * structure.hessians.colours + 10)
        self._most_points = int(min(limits.MOST_POINTS, by_memory, by_gradients))
        self.is_dear = self._most_points < limits.MOST_POINTS
        self.is_done, self._misfit = False, 0.0

    def layer(self, marginal: Marginal, batches: int, drawn: Array | None) -> Triangular:
        """Given any draws of t. `is_done` then tells whether it predicted new points, or more
        would be too dear."""
        progress.doing("Fitting coordinates to the curvature")
        fit = interpolated(
            self._structure, marginal, self._found, int(self._misfit > 0), self._thrift
        )
        count = 10 + 5 * self._shared
        for _ in range(batches):
            # A fit that has no products yet gains much from them.
            allowance = 1 if len(fit.layer.hidden.terms) > 1 else 4
            error = self._add_points(fit.layer, count, drawn) / allowance
            fit = interpolated(self._structure, marginal, self._found, 2, self._thrift)
            count = min(held := len(self._found.heights), self._most_points - held)
            self.is_done = (
                error < limits.GOOD_FIT + limits.DROWNED * self._misfit or count < held / 4
            )
            if self.is_done:
                break
        layer, misfit = self._corrected(fit)
        self._misfit = min(misfit, 1.0) * len(layer.centre)
        self.is_done |= error < limits.GOOD_FIT + limits.DROWNED * self._misfit
        return layer

    def _corrected(self, fit: Interpolation) -> tuple[Triangular, float]:
        """Again while that helps much. A step that made things worse is shortened."""
        (stepped, last), share = correction(self._structure, fit, self._rng), 1.0
        for _ in range(limits.CORRECTIONS if last > limits.NEARLY_GAUSSIAN else 0):
            onward, misfit = correction(
                self._structure, replace(fit, layer=stepped(share)), self._rng
            )
            if misfit > limits.NOISE * last:
                share /= 3
                continue
            is_flat = misfit > limits.FLAT * last or misfit < limits.NEARLY_GAUSSIAN
            stepped, last = onward, misfit
            if is_flat:
                break
        return stepped(share), last

    def move_to(self, marginal: Marginal, found: Conditionals) -> None:
        """With these points, and without those that are now far out."""
        z = marginal.unmixed(marginal.straightened(self._found.points[:, self._structure.shared]))
        near = self._found[np.abs(z).max(axis=1) < limits.FARTHEST]
        self._found = Conditionals.joined([near, found])

    def _add_points(self, layer: Triangular, count: int, drawn: Array | None) -> float:
        """Half by chance, and half where the layer is worst. Returns its misfit at the former."""
        shared, z = self._shared, np.zeros((limits.TRIED_PER_POINT * count, len(layer.places)))
        widths = self._rng.uniform(*limits.WIDTHS, (len(z), 1))
        z[:, :shared] = widths * self._rng.standard_normal((len(z), shared))
        if drawn is not None:  # they follow the bends and funnels of t, which the layer does not
            own = layer.marginal.unmixed(layer.marginal.straightened(drawn))
            own = own[self._rng.integers(len(own), size=len(z[::2]))]
            z[::2, :shared] = (np.sqrt(widths) * z[:, :shared] * 0.3)[::2] + own * np.sqrt(
                widths[::2]
            )
        z = z[np.abs(z).max(axis=1) < limits.FARTHEST]
        slopes = behind(self._structure.hessians.evaluate, Stack((layer,)))(z)[1][:, shared:]
        # A chain soon turns back from a wall that is far out, and often meets one that is near.
        harm = np.log(np.nan_to_num(np.vecdot(slopes, slopes))) - np.vecdot(z, z) / 4
        harm[: count // 2] = np.inf
        new = conditionals(
            self._structure, layer.decode(z[np.argsort(-harm, kind="stable")[:count]]), self._found
        )
        top = max(new.heights.max(), self._found.heights.max())
        is_near = new.heights > top - limits.WIDTHS[1] * (shared + limits.DEEPEST)
        self._found = Conditionals.joined([self._found, new[is_near]])
        modes: Array = new.points[: count // 2][is_near[: count // 2]]
        errors = (layer.encode(modes)[:, shared:] ** 2).sum(axis=1)
        return float(np.quantile(errors, 0.75)) if len(errors) else np.inf
