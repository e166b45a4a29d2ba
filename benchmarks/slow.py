"""Minimum bulk ESS per CPU second on models that take plain Stan minutes.

    python -m benchmarks.slow FOLDER/trend FOLDER/ridge    each has model.stan and data.json
    python -m benchmarks.slow sat-hier_2pl --posteriordb CHECKOUT

Plain Stan runs once per model, and its draws and count of gradients are kept. Later commands time
only its gradient, beside aestan's run. docs/benchmarks.md gives the results.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import stanli

from aestan.common.arrays import Array
from aestan.diagnostics.agreement import agreement_of_draws
from aestan.diagnostics.convergence import convergence
from benchmarks.database import posteriors
from benchmarks.timing import (
    CHAINS,
    DRAWS,
    REFERENCE_SEED,
    WARMUP,
    by_name,
    run_aestan,
    uses_fast_math,
)

_STEPS, _DIVERGENT = (stanli.SAMPLER_COLUMNS.index(n) for n in ("n_leapfrog__", "divergent__"))
_TIMED_SECONDS = 4.0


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


def row(name: str, model: Path, data: Path, options: argparse.Namespace) -> str:
    rival = stanli.Model(stan_file=model, data=data, fast_math=uses_fast_math(model, data))
    plain = plain_run(rival, options.work / name / "plain.npz")
    if options.stan_only:
        return f"{name}: kept"
    stats, mixing = plain["stats"], convergence(plain["draws"])
    ess, seconds = np.nanmin(mixing.ess_bulk), stats[..., _STEPS].sum() * step_seconds(rival)
    own = run_aestan(model, data, options.seed, output=options.work / name / "aestan.nc")
    found = agreement_of_draws(own.draws, plain["draws"])
    cells = (
        name,
        f"{own.draws.shape[2]:,}",
        f"{ess:,.0f} in {seconds:,.0f} s",
        f"{np.nanmax(mixing.rhat):.2f}, {stats[:, WARMUP:, _DIVERGENT].sum():.0f}",
        f"{own.ess:,.0f} in {own.cpu_seconds:,.0f} s",
        "passed" if own.passed else "failed",
        "agrees" if found.agrees else "disagrees",
        f"{own.ess / own.cpu_seconds / (ess / seconds):.3g}",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="+", help="folders, or posteriors")
    parser.add_argument("--posteriordb", type=Path, help="a checkout of stan-dev/posteriordb")
    parser.add_argument("--work", type=Path, default=Path("out"), help="for plain Stan's runs")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--stan-only", action="store_true", help="make those runs, and time nothing"
    )
    options = parser.parse_args()
    known = posteriors(options.posteriordb) if options.posteriordb else {}
    print(
        "| Model | Values | Stan's ESS | R-hat, divergences | Our ESS | Check | Compare | Ratio |"
    )
    for given in options.names:
        folder = options.work / (name := Path(given).name)
        folder.mkdir(parents=True, exist_ok=True)
        model, data = Path(given, "model.stan"), Path(given, "data.json")
        if given in known:
            model, data = known[given].model, folder / "data.json"
            data.write_text(json.dumps(known[given].data()))
        print(row(name, model, data, options), flush=True)


if __name__ == "__main__":
    main()
