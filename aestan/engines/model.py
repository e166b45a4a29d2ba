"""What a loaded program does on either engine: its starts, its failures and their messages."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.engines import messages
from aestan.engines.base import ATTEMPTS, ChainDied, Chains, Engine, NativeError, Nuts
from aestan.engines.messages import gist, placed
from aestan.engines.native import Remote
from aestan.engines.payload import Payload
from aestan.engines.unconstraining import completion
from aestan.stan.program import Program

Recur = Callable[[Remote], Iterable[str | None]]  # repeats a failure, and gives the messages

_DIAGNOSED = 10  # of the initial values that failed


class LoadedModel(ABC):
    """See `base.Model` for the public methods."""

    native: Remote

    def __init__(self, engine: Engine, program: Program, data: Payload, seed: int) -> None:
        self.engine, self.program, self._data, self._seed = engine, program, data, seed
        self._reported: set[str] = set()

    @abstractmethod
    def review(self, points: Array, *, outputs: bool = False) -> bool: ...

    @abstractmethod
    def _run(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        """Sample, and keep the messages of any rejections that made draws diverge."""

    @abstractmethod
    def _where(self, message: str, recur: Recur) -> str:
        """Name the user's file, and the lines of a failure if its message has none."""

    @abstractmethod
    def _stop_unless_rejection(self, message: str, recur: Recur) -> None: ...

    def start(self, chain: int, radius: float, given: Mapping[str, Any]) -> Array:
        rng, native = np.random.default_rng([self._seed, chain]), self.native
        complete = completion(self.program, self._data, self._seed, given, native)
        refused: list[Array] = []
        for _ in range(ATTEMPTS):
            try:
                point = complete(rng, radius)
            except NativeError as error:
                cause = partial(placed, self.program, str(error))
                continue
            if (failure := native.objection(point)) is None:
                return point
            self._stop_unless_rejection(failure, _at(point))
            cause = partial(self._placed, failure, _at(point))
            refused.append(point)
        if refused and self.review(np.array(refused[:_DIAGNOSED])):
            return self.start(chain, radius, given)
        if names := self._lacking_gradient(refused[:_DIAGNOSED]):
            raise messages.no_gradient(chain, self.program.source.name, names)
        raise messages.no_start(chain, cause())

    def objection(self, point: Array) -> str | None:
        message = self.native.objection(point)
        return message and self._placed(message, _at(point))

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        return self._log_density(points, gradients, [])

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        try:
            return self._run(starts, inv_metric, nuts)
        except NativeError as error:
            self.log_density(starts)  # raises, if the fault is the program's
            cause = re.sub(r"^chain \d+: ", "", str(error))
            raise ChainDied(f"A chain of {self.program.source.name} died: {cause}") from None

    def outputs(self, points: Array, earlier: int) -> tuple[list[str], Array]:
        values, failures = self._outputs(points, earlier)
        for row, message in failures.items():
            if gist(message) not in self._reported:
                # The failure may need a random number, so it is given several chances to recur.
                recur = _in_outputs(points[[*[row] * 20, *list(failures)[:100]]])
                self._stop_unless_rejection(message, recur)
                self._reported.add(gist(message))
                messages.complain(self.engine.complaints, self._placed(message, recur))
        names = self.native.names
        own = [at for at, name in enumerate(names) if not name.startswith(self.program.prefix)]
        if len(own) == len(names):
            return names, values
        return [names[at] for at in own], values[:, own]

    def _outputs(self, points: Array, earlier: int) -> tuple[Array, dict[int, str]]:
        return self.native.outputs(points, earlier)

    def _lacking_gradient(self, points: list[Array]) -> list[str]:
        """The parameters whose gradient is not finite, at the first point whose density is."""
        for point in points:
            density, gradients, _ = self.native.log_density(point[None], True)
            if np.isfinite(density[0]):
                names, before = self.native.parameters(point)
                after = self.native.constrained(point + 0.1 * ~np.isfinite(gradients[0]))
                moved = (names[at].partition(".")[0] for at in np.flatnonzero(after != before))
                return list(dict.fromkeys(moved))
        return []

    def _log_density(self, points: Array, gradients: bool, noted: list[str]) -> tuple[Array, Array]:
        density, gradient, failures = self.native.log_density(points, gradients)
        for row in {gist(message): row for row, message in failures.items()}.values():
            self._stop_unless_rejection(failures[row], _at(points[row]))
            messages.remember(noted, placed(self.program, failures[row]))
        return density, gradient

    def _placed(self, message: str, recur: Recur) -> str:
        return placed(self.program, message, self._where(message, recur))


def _at(point: Array) -> Recur:
    return lambda native: [native.objection(point)]


def _in_outputs(points: Array) -> Recur:
    return lambda native: native.outputs(points, 0)[1].values()
