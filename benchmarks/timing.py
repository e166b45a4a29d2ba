"""Timing whole commands, and reading back their draws."""

import signal
import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import aestan
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.convergence import convergence
from aestan.engines.fast_mode import may_repeat_rows
from aestan.inputs.problem import load_problem, read_program
from aestan.stan.columns import as_table

CHAINS, WARMUP, DRAWS = 4, 1000, 1000
REFERENCE_SEED = 99

# A child's peak memory starts at its parent's, so a small process stands in between.
_STOPWATCH = """
import resource, subprocess, sys, time
began = time.perf_counter()
done = subprocess.run(sys.argv[2:], stdout=subprocess.PIPE, timeout=float(sys.argv[1]))
seconds = time.perf_counter() - began
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(done.returncode, seconds, used.ru_maxrss, used.ru_utime + used.ru_stime)
"""


@dataclass(frozen=True)
class Timed:
    draws: Array  # (chains, draws, parameters), the parameters in the order of their names
    seconds: float
    megabytes: float
    passed: bool = True  # by the sampler's own account
    credited_ess: float | None = None  # for a run that was shortened or stopped
    how: str = ""
    gradient_seconds: float = np.nan  # of wall time, in aestan's main run
    cpu_seconds: float = np.nan

    @property
    def scaled(self) -> bool:
        return self.credited_ess is not None

    @cached_property
    def ess(self) -> float:
        if self.credited_ess is not None:
            return self.credited_ess
        return float(np.nanmin(convergence(self.draws).ess_bulk))


def run_aestan(
    model: Path, data: Path, seed: int, *options: str, output: Path | None = None
) -> Timed:
    output = output or data.with_name("aestan.nc")
    arguments = ["fit", model, data, "--engine", "embedded", "--seed", seed, "--output", output]
    seconds, megabytes, cpu = timed_python("-m", "aestan", *arguments, *options, allowed=(0, 3))
    result = aestan.load(output)
    stages = result._record.account.seconds
    how = f"{result.method} {result.latent}; " + ", ".join(
        f"{k} {v:.1f}" for k, v in stages.items()
    )
    draws = by_name(*as_table(result._record.parameters))
    per_gradient = stages["sample"] / result._record.stats["n_steps"].sum()
    return Timed(draws, seconds, megabytes, result.ok, None, how, per_gradient, cpu)


def uses_fast_math(model: Path, data: Path) -> bool:
    """Plain Stan gets the engine's fast mode wherever aestan uses it."""
    problem = load_problem(read_program(model), data, Settings(1, engine="embedded"), [])
    return may_repeat_rows(problem.payload)


def run_rival(
    rival: str, model: Path, data: Path, seed: int, *options: object, limit: float = 1e6
) -> Timed:
    output = data.with_name("rival.npz")
    script = Path(__file__).with_name("rivals.py")
    options += ("--fast-math",) * uses_fast_math(model, data)
    seconds, megabytes, cpu = timed_python(
        script, rival, model, data, output, "--seed", seed, *options, limit=limit
    )
    with np.load(output) as saved:
        draws = by_name(list(saved["names"]), saved["draws"])
    return Timed(draws, seconds, megabytes, cpu_seconds=cpu)


def run_nutpie(
    model: Path, data: Path, seed: int, parameters: int, limit: float, credit: float
) -> Timed:
    """Stopped at the limit, it counts as if it had just ended with an ESS of `credit`."""
    try:
        return run_rival("nutpie", model, data, seed, "--parameters", parameters, limit=limit)
    except TimeoutError:
        return Timed(np.zeros((0, 0, 0)), limit, 0, credited_ess=credit, how="stopped at the limit")


def timed_python(
    *arguments: object,
    allowed: tuple[int, ...] = (0,),
    limit: float = 1e6,
    folder: Path | None = None,
) -> tuple[float, float, float]:
    """Wall seconds, peak megabytes and CPU seconds of a Python command."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        [sys.executable, "-c", _STOPWATCH, str(limit), *command],
        capture_output=True,
        text=True,
        cwd=folder,
    )
    if "TimeoutExpired" in done.stderr:
        raise TimeoutError
    status, seconds, peak, cpu = map(float, done.stdout.split())
    if status == -signal.SIGKILL and "--cpu-limit" in command:
        raise TimeoutError
    if status not in allowed:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), cpu


def by_name(names: list[str], table: Array) -> Array:
    return table[..., np.argsort(names)]
