"""Any linear map, as a matrix."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.layers.layer import PER_PRODUCT, Layer


@dataclass(frozen=True)
class Dense(Layer):
    """y = bias + matrix·x"""

    kind, stored_as, output, is_linear = "dense", ("matrix", "bias"), "mixed", True

    matrix: Array
    bias: Array

    def decode(self, x: Array) -> Array:
        return self.bias + self.push(x)

    def encode(self, y: Array) -> Array:
        # Rows are in the parameters' own units, which can differ by more than a solver forgives.
        units = np.linalg.norm(self.matrix, axis=1) + 1e-300
        matrix, right = (
            self.matrix / units[:, None],
            ((y - self.bias) / units).reshape(-1, len(units)),
        )
        if matrix.shape[0] == matrix.shape[1]:
            return np.linalg.solve(matrix, right.T).T.reshape(y.shape)
        return np.linalg.lstsq(matrix, right.T)[0].T.reshape(*y.shape[:-1], -1)

    def push(self, moves: Array) -> Array:
        return moves @ self.matrix.T

    def pull(self, x: Array, gradients: Array) -> Array:
        return gradients @ self.matrix

    def weights(self) -> dict[str, Array]:
        return {"matrix": self.matrix, "bias": self.bias}

    def price(self) -> float:
        return PER_PRODUCT * self.matrix.size
