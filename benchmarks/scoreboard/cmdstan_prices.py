"""What plain CmdStan takes for a case, from a few short runs of the compiled program."""

import logging
import resource
import shutil
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.scoreboard.cases import Case
from benchmarks.timing import CHAINS, DRAWS, REFERENCE_SEED

_DEPTH, _TIMED_SECONDS = 7, 0.3
_TINY_STEP = 1e-12  # so that every tree has its full depth


@dataclass(frozen=True)
class Prices:
    """CPU seconds: to compile, to start a chain, for a leapfrog step, and to write a draw."""

    compile: float
    start: float
    step: float
    output: float

    def whole_run(self, gradients: int) -> float:
        return CHAINS * (self.start + DRAWS * self.output) + gradients * self.step


def cmdstan_prices(case: Case, work: Path) -> Prices:
    """The program is compiled once into `work`, which also keeps the time that took."""
    from cmdstanpy import CmdStanModel

    logging.getLogger("cmdstanpy").disabled = True
    source = work / "cmdstan" / case.fingerprint / "model.stan"
    compile_time = source.with_name("seconds")
    if not compile_time.exists():
        source.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(case.inputs[0], source)
        began = _children_seconds()
        CmdStanModel(stan_file=source, force_compile=True)
        compile_time.write_text(f"{_children_seconds() - began:.1f}")
    model = CmdStanModel(stan_file=source)

    def seconds(draws: int, depth: int, thin: int) -> float:
        began = _children_seconds()
        with TemporaryDirectory() as folder:
            model.sample(
                str(case.inputs[1]),
                chains=1,
                seed=REFERENCE_SEED,
                inits=str(case.inits) if case.inits else None,
                adapt_engaged=False,
                iter_warmup=0,
                iter_sampling=draws,
                thin=thin,
                step_size=_TINY_STEP,
                max_treedepth=depth,
                output_dir=folder,
                show_progress=False,
            )
        return _children_seconds() - began

    def per_draw(depth: int, *, keeps_all: bool) -> float:
        draws = 4
        while (more := seconds(1 + draws, depth, 1 if keeps_all else 1 + draws) - start) < max(
            _TIMED_SECONDS, start
        ):
            draws *= 4
        return more / draws

    start = seconds(1, 1, 1)
    step = per_draw(_DEPTH, keeps_all=False) / 2**_DEPTH
    output = max(per_draw(1, keeps_all=True) - 2 * step, 0)
    return Prices(float(compile_time.read_text()), start, step, output)


def _children_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime
