"""A set of chains that Stan advances one short run at a time."""

import math
import time
from dataclasses import dataclass
from statistics import NormalDist
from typing import Protocol

import numpy as np

from aestan.common import journal, meter, progress
from aestan.common.arrays import Array
from aestan.engines.base import ACCEPTANCE, DIVERGING, STEP_SIZE, STEPS, Chains, Nuts, Split

METRIC_WARMUP = 150  # the shortest warm-up in which Stan adapts the metric
PER_RUN, PER_STEP, PER_PARAMETER = 1e-3, 3e-7, 5e-9  # seconds of the sampler's own work
_SEARCHES = 30
_PER_NUTS = 10  # transitions for each of Stan's, at the most
FIRST_STREAM = 10_000  # those below give the initial values


class Sampler(Protocol):
    @property
    def price(self) -> float: ...

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains: ...


def step_seconds(sampler: Sampler, size: int) -> float:
    """Return the price of one leapfrog step, in a program with so many parameters."""
    return sampler.price + PER_STEP + PER_PARAMETER * size


def step_factor(acceptance: float, aim: float) -> float:
    """For a Gaussian the acceptance is 2Φ(−c·step²), which gives the next step size directly."""
    quantile, seen = NormalDist().inv_cdf, min(max(acceptance, 0.01), 0.9995)
    return min(max(math.sqrt(quantile(aim / 2) / quantile(seen / 2)), 0.4), 2)


@dataclass
class Walk:
    """All that the next run depends on, so that any split into runs can be repeated or resumed."""

    points: Array  # (chains, dimension)
    inv_metric: Array  # (chains, dimension)
    step_size: Array  # (chains,)
    stream: int = FIRST_STREAM
    steps: float = 15.0  # leapfrog steps per draw, lately
    split: Split | None = None  # for all but the first transitions of each run

    def nuts_draws(self, draws: int) -> int:
        """How many of a run's transitions are Stan's. They come first."""
        return math.ceil(draws / _PER_NUTS) if self.split else draws

    def is_cut_at(self, depth: int) -> bool:
        """Tell whether most of the latest trajectories ended at this limit on their depth."""
        return bool(self.steps > 0.75 * 2**depth)

    def draw(self, sampler: Sampler, draws: int, depth: int, jitter: float = 1.0) -> Chains:
        step_size, own = jitter * self.step_size, self.nuts_draws(draws)
        nuts = Nuts(own, self.stream, max_depth=depth, split=self.split, split_draws=draws - own)
        chains = self._run(sampler, step_size, nuts)
        chains.stats[..., STEP_SIZE] = step_size[:, None]
        return chains

    def warm_up(self, sampler: Sampler, iterations: int, depth: int, delta: float) -> Chains:
        """Stan's own adaptation."""
        nuts = Nuts(0, self.stream, iterations, True, max_depth=depth, adapt_delta=delta)
        chains = self._run(sampler, self.step_size, nuts)
        if iterations < METRIC_WARMUP:
            self.step_size = self.step_size * chains.step_size
        else:
            self.step_size, self.inv_metric = chains.step_size, chains.inv_metric
        return chains

    def tune(self, sampler: Sampler, draws: int, depth: int, delta: float) -> Chains:
        """Draw, then move the step size toward Stan's `delta`, with all chains as evidence.

        Stan's dual averaging restarts with wild swings in every run and sees one chain.
        """
        chains = self.draw(sampler, draws, depth)
        # Stan's warm-up ends above the acceptance that it aims at, and users count on that. It
        # overshoots most in few dimensions, where one transition says little of the next.
        acceptance = delta + (1 - delta) * max(0.25, 0.7 * self.points.shape[1] ** -0.2)
        seen = np.clip(np.nan_to_num(chains.stats[..., ACCEPTANCE]).mean(axis=1), 0.01, 0.9995)
        factor = step_factor(float(seen.mean()), acceptance)
        if chains.stats[..., DIVERGING].any():
            factor = min(factor, 0.9)
        # A chain that the common step size holds still is in a narrower place than the others.
        self.step_size = self.step_size * np.where(seen < 0.2, 0.3, factor)
        return chains

    def find_step_size(self, sampler: Sampler, depth: int, delta: float) -> Chains:
        """A few draws in new coordinates, again and again while the step size is far too large."""
        for _ in range(_SEARCHES):
            chains = self.tune(sampler, 4, depth, delta)
            if chains.stats[..., ACCEPTANCE].mean() > 0.4:
                break
        return chains

    def of_chains(self, chosen: Array) -> "Walk":
        """These chains, perhaps repeated, with one step size for all."""
        step_size = np.full(len(chosen), np.median(self.step_size[chosen]))
        return Walk(
            self.points[chosen], self.inv_metric[chosen], step_size, self.stream, self.steps
        )

    def _run(self, sampler: Sampler, step_size: Array, nuts: Nuts) -> Chains:
        # An engine takes one step size for all chains, so each chain's goes into its metric.
        question = self.points, self.inv_metric * step_size[:, None] ** 2, nuts
        meter.check()
        chains = Chains(
            *journal.recalled(question, lambda: _timed(sampler, *question), bulky=False)
        )
        self.points, self.stream = chains.points[:, -1], self.stream + len(self.points)
        self.steps = float(chains.stats[:, -50:, STEPS].mean())
        step = step_seconds(sampler, self.points.shape[1])
        meter.add(PER_RUN + step * float(chains.stats[..., STEPS].sum()))
        return chains


def _timed(sampler: Sampler, starts: Array, inv_metric: Array, nuts: Nuts) -> tuple[Array, ...]:
    """One run of Stan, as the fields of `Chains`."""
    began = time.perf_counter()
    chains = sampler.sample(starts, inv_metric, nuts)
    progress.ran(float(chains.stats[..., STEPS].sum()), time.perf_counter() - began)
    return chains.points, chains.stats, chains.step_size, chains.inv_metric
