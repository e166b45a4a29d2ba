"""What the pipeline needs from Stan. Points are unconstrained, one per row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError

if TYPE_CHECKING:  # the embedded engine's process starts sooner without them
    from aestan.engines.payload import Payload
    from aestan.stan.emit import Decoder, Emitted
    from aestan.stan.program import Program

# Stan's sampler columns in Stan's order, under ArviZ's names.
STATS = ("lp", "acceptance_rate", "step_size", "tree_depth", "n_steps", "diverging", "energy")
LP, ACCEPTANCE, STEP_SIZE, TREE_DEPTH, STEPS, DIVERGING, ENERGY = range(len(STATS))
ATTEMPTS = 100  # at initial values, as in Stan
DIVERGENT_ENERGY = 1000.0  # Stan's limit on a trajectory's error

Failures = dict[int, str]  # Stan's message for each row that has one


class ChainDied(AestanError):
    """A chain stopped before its end."""


class ProgramError(AestanError):
    """An error at which Stan stops, such as an index out of range. No other plan avoids it."""


class EngineCrashed(AestanError):
    """An engine's process died in native code."""


class Miscomputed(AestanError):
    """The engine's density was wrong, and is now mended. What rested on it must be done again."""


class NativeError(Exception):
    """An engine's own words, which callers translate for the user."""


@dataclass(frozen=True)
class Mode:
    """How the embedded engine runs a program. Any mode but the default rounds differently."""

    fast_math: bool = False
    threads: int = 1  # of each chain
    switches: tuple[str, ...] = ()  # stanli's environment variables, such as "NO_CSE=1"
    spare_bytes: int | None = None  # the most that loading may take
    priced: bool = False  # whether the load lists the operations, which saves a second one


DEFAULT_MODE = Mode()


@dataclass(frozen=True)
class Split:
    """Transitions of split HMC, around a normal with this centre and these SDs."""

    centre: Array
    scale: Array
    length: float  # of the mean trajectory, where 2π is once around
    step: float


@dataclass(frozen=True)
class Nuts:
    """One run of Stan's sampler. Warm-up adapts the step size, and from 150 on the metric too.

    Chain c uses the random stream `stream + c` of the model's seed.
    """

    draws: int
    stream: int
    warmup: int = 0
    keep_warmup: bool = False
    step_size: float = 1.0
    max_depth: int = 10
    adapt_delta: float = 0.8
    split: Split | None = None
    split_draws: int = 0  # after Stan's own

    @property
    def rows(self) -> int:
        return self.draws + self.keep_warmup * self.warmup


@dataclass(frozen=True)
class Chains:
    points: Array  # (chains, draws, dimension)
    stats: Array  # (chains, draws, len(STATS))
    step_size: Array  # (chains,), after warm-up
    inv_metric: Array  # (chains, dimension), after warm-up

    def thinned(self, every: int) -> "Chains":
        """The last of each `every` draws, with the divergences and the deepest tree of them all.

        These are copies, so that the other draws can be freed.
        """
        points, stats = (part[:, every - 1 :: every].copy() for part in (self.points, self.stats))
        all_stats = self.stats[:, : stats.shape[1] * every].reshape(
            len(stats), -1, every, len(STATS)
        )
        stats[..., DIVERGING] = all_stats[..., DIVERGING].sum(axis=2)
        stats[..., TREE_DEPTH] = all_stats[..., TREE_DEPTH].max(axis=2)
        return replace(self, points=points, stats=stats)

    @staticmethod
    def joined(parts: list["Chains"]) -> "Chains":
        return Chains(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.stats for part in parts]),
            np.concatenate([part.step_size for part in parts]),
            np.concatenate([part.inv_metric for part in parts]),
        )


class Model(Protocol):
    """A program with its data. Its transformed data depend on the seed alone.

    Any method but `objection` raises ProgramError where Stan would stop, and InputError where it
    reaches something that the engine lacks.
    """

    @property
    def price(self) -> float:
        """The predicted core-seconds of one gradient. No clock has a part in it."""

    @property
    def load_price(self) -> float:
        """The predicted core-seconds to load one more program of this size, behind layers."""

    def start(self, chain: int, radius: float, given: Mapping[str, Any]) -> Array:
        """A point of finite density: `given` constrained values, the rest uniform in ±radius."""

    def objection(self, point: Array) -> str | None:
        """Why Stan does not accept the point, after the user's file and line. None if it does."""

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        """Log densities with the Jacobian, and gradients. NaN where Stan rejects the point.

        Without `gradients` an engine may save their cost and leave them unset.
        """

    def review(self, points: Array, *, outputs: bool = False) -> bool:
        """Hold the density and gradient at a few points against a referee, or else the outputs.

        True if they were wrong. The model, and all that the engine loads later, is then mended.
        """

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        """One chain per row of `starts` and of the diagonal `inv_metric`, in parallel."""

    def outputs(self, points: Array, earlier: int) -> tuple[list[str], Array]:
        """Stan's CSV column names and values. No random numbers of the `earlier` draws recur.

        Generated quantities are NaN in a row where they fail, and absent if the engine lacks them.
        """


class Engine(Protocol):
    name: str
    description: str
    threads: int  # of each chain, for `reduce_sum`
    folds: bool  # whether it can fold linear layers into a regression's design
    switches: tuple[str, ...]  # of the embedded engine, as in `Mode`
    printed: list[str]  # the first lines of the program's print statements
    complaints: list[str]  # sentences on generated quantities that failed or are absent
    rejections: list[str]  # Stan's latest few messages from runs that had divergences

    def emit(self, program: "Program", decoder: "Decoder") -> "Emitted":
        """The program over z, written as suits this engine."""

    def load(self, program: "Program", data: "Payload", seed: int) -> Model:
        """Raises InputError if Stan refuses the program or the data."""


def remember_printed(printed: list[str], text: str) -> None:
    """Print statements run once per gradient, so only the first few distinct lines are kept."""
    for line in text.splitlines():
        if len(printed) >= 20:
            return
        if line not in printed:
            printed.append(line)
