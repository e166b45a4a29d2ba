"""What every layer gives. A layer maps x to y, and the last axis of each array is the vector."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from aestan.common.arrays import Array

# Prices are in core-seconds per gradient, forward and back, as stanli takes on a desktop core.
PER_PRODUCT = 0.5e-9  # one entry of a matrix
PER_VALUE = 2e-8  # one observation or parameter, through a few operations


class Layer(ABC):
    """A frozen dataclass of arrays. Its Stan is `stan_templates/layers/<kind>.stan.j2`."""

    kind: ClassVar[str]  # its name in a fit's file
    stored_as: ClassVar[tuple[str, ...]]  # the file's name for each field, in order
    output: ClassVar[str]  # what the emitted program calls y
    summary: ClassVar[str] = ""  # what the user is told of it
    is_linear: ClassVar[bool] = False

    @abstractmethod
    def decode(self, x: Array) -> Array: ...

    @abstractmethod
    def encode(self, y: Array) -> Array:
        """The inverse of `decode`. Where y has more values than x, the nearest x."""

    @abstractmethod
    def pull(self, x: Array, gradients: Array) -> Array:
        """From the gradients of f at y, those of f(decode(x)) + log_jacobian(x) at x."""

    @abstractmethod
    def weights(self) -> dict[str, Array]:
        """The arrays that its Stan fragment names."""

    @abstractmethod
    def price(self) -> float: ...

    def log_jacobian(self, x: Array) -> Array | float:
        """What the log density of x has more than that of y, but for a constant."""
        return 0.0

    def leaders(self, shared: Array) -> Array:
        """Which of x are shared, if these of y are."""
        return shared

    def push(self, moves: Array) -> Array:
        """For a linear layer, `decode` without its constant term."""
        return self.decode(moves)

    def propose(
        self, x: Array, rng: np.random.Generator, proven_only: bool
    ) -> tuple[Array, Array | float]:
        """y with noise in any directions that x lacks, and the layer's term of the log weight."""
        return self.decode(x), self.log_jacobian(x)


class HeadLayer(Layer):
    """Maps the first `size` values, and passes the others through."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def _decode(self, x: Array) -> Array: ...

    @abstractmethod
    def _encode(self, y: Array) -> Array: ...

    @abstractmethod
    def _pull(self, x: Array, gradients: Array) -> Array: ...

    def decode(self, x: Array) -> Array:
        return self._with_head(x, self._decode(x[..., : self.size]))

    def encode(self, y: Array) -> Array:
        return self._with_head(y, self._encode(y[..., : self.size]))

    def pull(self, x: Array, gradients: Array) -> Array:
        own = self._pull(x[..., : self.size], gradients[..., : self.size])
        return self._with_head(gradients, own)

    def _with_head(self, whole: Array, head: Array) -> Array:
        return np.concatenate([head, whole[..., self.size :]], axis=-1)
