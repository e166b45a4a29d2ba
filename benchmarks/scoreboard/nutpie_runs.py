"""One chain of nutpie in each of its settings, made once, and stored with a gradient's price."""

import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from aestan.diagnostics.convergence import convergence
from aestan.engines.culprits import without_generated
from aestan.layers import Scale
from aestan.layers.stack import Stack
from aestan.sampling.target import Target
from aestan.stan.portable import portable
from benchmarks.rivals import for_nutpie
from benchmarks.scoreboard.cases import Case
from benchmarks.timing import CHAINS, DRAWS, REFERENCE_SEED

_IS_LOW_RANK = {"diagonal": False, "low-rank": True}
_NEAR_START = 0.05
_FEWEST_DRAWS = 50  # that tell anything of the ESS


@dataclass(frozen=True)
class Chain:
    seconds: float  # of CPU
    warmup_gradients: int
    gradients: int  # in the draws
    draws: int
    ess: float
    divergences: int

    def seconds_to(self, aim: int) -> float:
        """For all chains, which are taken to agree. Infinite if it was stopped too soon to tell."""
        if not self.ess:
            return np.inf
        gradients = CHAINS * self.warmup_gradients + self.gradients * aim / self.ess
        return self.seconds * gradients / (self.warmup_gradients + self.gradients)


@dataclass(frozen=True)
class NutpieRuns:
    fingerprint: str
    limit: float  # CPU seconds for all chains
    gradient_seconds: float  # on that machine, and without the fast mode, which nutpie cannot use
    chains: dict[str, Chain]

    def best(self, aim: int, gradient_seconds: float) -> tuple[str, float, bool]:
        """The setting, its seconds at today's price of a gradient, and whether that is a bound."""
        name = min(self.chains, key=lambda name: self.chains[name].seconds_to(aim))
        seconds = self.chains[name].seconds_to(aim)
        scaled = min(seconds, self.limit) * gradient_seconds / self.gradient_seconds
        return name, scaled, seconds > self.limit


def nutpie_runs(case: Case, folder: Path, limit: float) -> NutpieRuns:
    path = folder / "nutpie" / f"{case.name}.json"
    if stored := case.stored_in(path):
        chains = {name: Chain(**chain) for name, chain in stored["chains"].items()}
        return replace(NutpieRuns(**stored), chains=chains)
    chains = {name: _chain(case, low, limit / CHAINS) for name, low in _IS_LOW_RANK.items()}
    found = NutpieRuns(case.fingerprint, limit, case.gradient_seconds(), chains)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(asdict(found)) + "\n")
    return found


def _inputs(case: Case) -> tuple[str, str]:
    """nutpie takes no initial values, so the program is moved to where its random ones fall.

    It gets no generated quantities, since one that fails would end its run.
    """
    start, stack = case.starts[0], Stack()
    if case.inits:
        stack = Stack((Scale(start, np.full(len(start), _NEAR_START)),))
    loaded = Target(case.problem, len(start)).load(stack, stack.encode(start[None]))
    return portable(without_generated(loaded.program)).text, loaded.data.json().decode()


def _chain(case: Case, is_low_rank: bool, limit: float) -> Chain:
    import nutpie
    import pyarrow

    (code, data), began = _inputs(case), time.process_time()
    sampler = nutpie.sample(
        for_nutpie(code, data, REFERENCE_SEED),
        chains=1,
        draws=DRAWS,
        seed=REFERENCE_SEED,
        low_rank_modified_mass_matrix=is_low_rank,
        store_unconstrained=True,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,
    )
    trace = None
    while trace is None:
        with suppress(TimeoutError):
            is_late = time.process_time() > began + limit
            trace = sampler.abort() if is_late else sampler.wait(timeout=1)
    seconds = time.process_time() - began
    stats = pyarrow.record_batch(trace.get_arrow_trace()[1][0])
    tuning, steps, diverging = (
        stats[name].to_numpy(zero_copy_only=False) for name in ("tuning", "n_steps", "diverging")
    )
    draws, ess = int((~tuning).sum()), 0.0
    if draws >= _FEWEST_DRAWS:
        points = stats["unconstrained_draw"][-draws:].flatten().to_numpy().reshape(1, draws, -1)
        ess = float(np.nan_to_num(convergence(points).ess_bulk).min())
    counts = int(steps[tuning].sum()), int(steps[~tuning].sum()), draws
    return Chain(round(seconds, 1), *counts, round(ess, 1), int(diverging[~tuning].sum()))
