"""Minimum bulk ESS per CPU second on models that take plain Stan minutes.

    python -m benchmarks.slow FOLDER/trend FOLDER/ridge    each has model.stan and data.json
    python -m benchmarks.slow sat-hier_2pl --posteriordb CHECKOUT

Each rival runs once per model, and its result is kept. Later commands time only the gradient again,
beside aestan's run, and scale the kept times by it. docs/benchmarks.md gives the results.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import stanli

from aestan.common.arrays import Array
from aestan.diagnostics.agreement import agreement_of_draws
from aestan.diagnostics.convergence import convergence
from benchmarks.database import inputs
from benchmarks.timing import (
    CHAINS,
    DRAWS,
    REFERENCE_SEED,
    WARMUP,
    by_name,
    run_aestan,
    run_rival,
    uses_fast_math,
)

_STEPS, _DIVERGENT = (stanli.SAMPLER_COLUMNS.index(n) for n in ("n_leapfrog__", "divergent__"))
_TIMED_SECONDS = 4.0
_OTHERS = ("nutpie", "walnutpie")


def plain_run(model: stanli.Model, kept: Path) -> dict[str, Array]:
    if not kept.exists():
        fit = model.sample(
            seed=REFERENCE_SEED,
            chains=CHAINS,
            warmup=WARMUP,
            samples=DRAWS,
            save_warmup=True,
            refresh=0,
        )
        names = model.constrained_names
        draws = by_name(names, fit.draws()[:, WARMUP:, : len(names)])
        np.savez(kept, draws=draws, stats=fit.sampler_stats)
    with np.load(kept) as saved:
        return dict(saved)


def step_seconds(model: stanli.Model) -> float:
    """CPU seconds per leapfrog step, from whole trees of tiny steps on all cores."""
    options = {"warmup": 0, "adapt_engaged": False, "step_size": 1e-7, "max_depth": 7, "refresh": 0}
    draws, seconds = 1, 0.0
    while seconds < _TIMED_SECONDS / 2:
        draws, began = 2 * draws, time.process_time()
        fit = model.sample(chains=CHAINS, samples=draws, init_radius=0.5, **options)
        seconds = time.process_time() - began
    return float(seconds / fit.sampler_stats[..., _STEPS].sum())


def other_run(
    rival: str, model: Path, data: Path, kept: Path, values: int, price: float, limit: int
) -> tuple[float, float] | None:
    """Its ESS, NaN if it was stopped, and its CPU seconds at today's price of a gradient."""
    if not kept.exists():
        if not limit:
            return None
        options = ("--parameters", values, "--cpu-limit", limit)
        try:
            run = run_rival(rival, model, data, REFERENCE_SEED, *options)
            np.save(kept, [run.ess, run.cpu_seconds / price])
        except TimeoutError:
            np.save(kept, [np.nan, limit / price])
    ess, gradients = np.load(kept)
    return ess, gradients * price


def row(given: str, options: argparse.Namespace) -> str:
    model, data = inputs(given, options)
    folder = options.work / (name := Path(given).name)
    rival = stanli.Model(stan_file=model, data=data, fast_math=uses_fast_math(model, data))
    plain, price = plain_run(rival, folder / "plain.npz"), step_seconds(rival)
    values = plain["draws"].shape[2]
    others = {
        who: other_run(who, model, data, folder / f"{who}.npy", values, price, options.limit)
        for who in _OTHERS
    }
    if options.rivals_only:
        return f"{name}: {others}"
    stats, mixing = plain["stats"], convergence(plain["draws"])
    ess, seconds = np.nanmin(mixing.ess_bulk), stats[..., _STEPS].sum() * price
    own = run_aestan(model, data, options.seed, output=folder / "aestan.nc")
    rate, credit = own.ess / own.cpu_seconds, 2 * max(own.ess, ess)
    best = max(
        (np.nan_to_num(run[0], nan=credit) / run[1] for run in others.values() if run),
        default=np.nan,
    )
    cells = (
        name,
        f"{values:,}",
        f"{ess:,.0f} in {seconds:,.0f} s",
        f"{np.nanmax(mixing.rhat):.2f}, {stats[:, WARMUP:, _DIVERGENT].sum():.0f}",
        *(f"{run[0]:,.0f} in {run[1]:,.0f} s" if run else "" for run in others.values()),
        f"{own.ess:,.0f} in {own.cpu_seconds:,.0f} s, {own.megabytes:.0f} MB",
        "passed" if own.passed else "failed",
        "agrees" if agreement_of_draws(own.draws, plain["draws"]).agrees else "disagrees",
        f"{rate / (ess / seconds):.3g}",
        f"{rate / best:.3g}",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="+", help="folders, or posteriors")
    parser.add_argument("--posteriordb", type=Path, help="a checkout of stan-dev/posteriordb")
    parser.add_argument("--work", type=Path, default=Path("out"), help="for the rivals' runs")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--data", type=Path, help="the folder of the real data sets")
    parser.add_argument(
        "--limit", type=int, default=240, help="CPU seconds for each other rival; 0 starts none"
    )
    parser.add_argument("--rivals-only", action="store_true", help="make their runs, and not ours")
    options = parser.parse_args()
    print(
        "| Model | Values | Stan | R-hat, divergences | nutpie | walnutpie | aestan | Check "
        "| Compare | Over Stan | Over the others |"
    )
    for given in options.names:
        print(row(given, options), flush=True)


if __name__ == "__main__":
    main()
