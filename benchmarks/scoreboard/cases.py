"""A folder with model.stan, data.json and perhaps inits.json, loaded on one engine."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array, generator
from aestan.common.settings import Settings
from aestan.engines.base import STEPS, Nuts
from aestan.engines.payload import fingerprint
from aestan.inputs.problem import Problem, initial_points, load_problem, read_program
from benchmarks.clock import cpu_seconds
from benchmarks.timing import CHAINS, REFERENCE_SEED

_TIMED_SECONDS = 0.2
_SPREAD = 0.03  # stanli replays a recorded loop, so one repeated point can look 40 times cheaper


@dataclass(frozen=True)
class Case:
    folder: Path
    engine: str = "embedded"

    @property
    def name(self) -> str:
        return self.folder.resolve().name

    @property
    def inputs(self) -> tuple[Path, Path]:
        return self.folder / "model.stan", self.folder / "data.json"

    @property
    def inits(self) -> Path | None:
        return path if (path := self.folder / "inits.json").exists() else None

    @cached_property
    def problem(self) -> Problem:
        model, data = self.inputs
        settings = Settings(REFERENCE_SEED, engine=self.engine)
        return load_problem(read_program(model), data, settings, [])

    @cached_property
    def starts(self) -> Array:
        return initial_points(self.problem, self.inits, CHAINS, [])

    @property
    def fingerprint(self) -> str:
        """Of the program without its comments, and of the data."""
        words = " ".join(token.text for token in self.problem.program.tokens)
        return hashlib.sha256((words + fingerprint(self.problem.data)).encode()).hexdigest()[:16]

    def stored_in(self, path: Path) -> dict[str, Any] | None:
        """A rival's run on this case, if there is one."""
        stored = json.loads(path.read_text()) if path.exists() else None
        if stored and stored["fingerprint"] != self.fingerprint:
            raise SystemExit(
                f"{path} is of another program or data. Delete it, or rename the folder."
            )
        return stored

    def gradient_seconds(self) -> float:
        """CPU seconds per gradient, at points that differ, and without the engine's fast mode."""
        return self._seconds_each(self.problem.model.log_density)

    def output_seconds(self) -> float:
        return self._seconds_each(lambda points: self.problem.model.outputs(points, 0))

    def _seconds_each(self, work: Callable[[Array], object]) -> float:
        rng, start = generator(0, "prices"), self.starts[0]
        count, seconds = 1, 0.0
        while seconds < _TIMED_SECONDS:
            count *= 2
            points, began = rng.normal(start, _SPREAD, (count, len(start))), cpu_seconds()
            work(points)
            seconds = cpu_seconds() - began
        return seconds / count

    def step_seconds(self, point: Array) -> float:
        """CPU seconds per leapfrog step, from whole trees of tiny steps."""
        draws, seconds, steps = 1, 0.0, 1.0
        while (
            draws < 4 or seconds < _TIMED_SECONDS
        ):  # the first call may load the engine's fast mode
            nuts, began = Nuts(draws, 1, step_size=1e-7, max_depth=7), cpu_seconds()
            run = self.problem.model.sample(point[None], np.ones((1, len(point))), nuts)
            seconds, steps = cpu_seconds() - began, run.stats[..., STEPS].sum()
            draws *= 2
        return float(seconds / steps)
