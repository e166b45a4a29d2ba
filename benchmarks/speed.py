"""Minimum bulk ESS per second of whole-command wall time: aestan, plain Stan and nutpie.

    python -m benchmarks.speed digits cnae spectra --data FOLDER
    python -m benchmarks.speed ten --posteriordb CHECKOUT

Run it with nothing else running. docs/benchmarks.md gives the method and the results.
"""

import argparse
import statistics
from pathlib import Path

import numpy as np

from aestan.diagnostics.agreement import Moments, moments
from benchmarks import problems
from benchmarks.accuracy import accuracy
from benchmarks.database import inputs
from benchmarks.shortened import run_shortened_stan
from benchmarks.timing import DRAWS, REFERENCE_SEED, Timed, run_aestan, run_nutpie, run_rival

# Chosen before any tuning on them: over 50 parameters, and plain Stan ends within a minute.
TEN = (
    "GLMM_data-GLMM1_model",
    "Mh_data-Mh_model",
    "Mth_data-Mth_model",
    "dogs-dogs_nonhierarchical",
    "irt_2pl-irt_2pl",
    "lsat_data-lsat_model",
    "radon_all-radon_variable_intercept_noncentered",
    "radon_mn-radon_variable_intercept_slope_noncentered",
    "radon_mod-radon_county",
    "rats_data-rats_model",
)
RIVALS = ("stan", "nutpie")


def reference(
    name: str, model: Path, data: Path, runs: dict[str, list[Timed]], make: bool
) -> Moments | None:
    """A long run of Stan, kept for next time. Failing that, a rival's whole chains, pooled."""
    kept = data.with_name("reference.npy")
    if not kept.exists() and (make or name == "spectra"):
        rival, warmup = ("whitened", 150) if name == "spectra" else ("stan", 1000)
        options = ("--warmup", warmup, "--draws", 2000 if name == "spectra" else 2500)
        np.save(kept, run_rival(rival, model, data, REFERENCE_SEED, *options).draws)
    if kept.exists():
        return moments(np.load(kept))
    for rival in RIVALS:
        if whole := [run.draws for run in runs.get(rival, []) if run.draws.shape[1] == DRAWS]:
            return moments(np.concatenate(whole))
    return None


def measure(name: str, arguments: argparse.Namespace) -> dict[str, float]:
    """The median ESS per second of each contender. They take turns, seed by seed."""
    model, data = inputs(name, arguments)
    runs: dict[str, list[Timed]] = {}
    for seed in range(1, arguments.seeds + 1):
        for options in ["", *arguments.also * (seed <= arguments.also_seeds)]:
            run = run_aestan(model, data, seed, *options.split())
            runs.setdefault(f"aestan {options}".strip(), []).append(run)
        if seed <= arguments.stan_seeds:
            if arguments.shorten and name in problems.NAMES:
                warmup, draws = arguments.shorten
                run = run_shortened_stan(model, data, seed, warmup, draws, runs["aestan"][0].draws)
            else:
                run = run_rival("stan", model, data, seed)
            runs.setdefault("stan", []).append(run)
        if seed <= arguments.nutpie_seeds:
            best = max(run.ess for own in runs.values() for run in own if not run.scaled)
            parameters = runs["aestan"][0].draws.shape[2]
            run = run_nutpie(model, data, seed, parameters, arguments.nutpie_limit, 2 * best)
            runs.setdefault("nutpie", []).append(run)
    truth = reference(name, model, data, runs, arguments.long_reference)
    return {
        who: statistics.median(_rate(f"{name}, {who}", run, truth) for run in own)
        for who, own in runs.items()
    }


def _rate(label: str, run: Timed, truth: Moments | None) -> float:
    found = accuracy(run.draws, truth) if truth and not run.scaled else None
    counts = run.passed and (found is None or found.passes)
    print(
        f"  {label}: ESS {run.ess:.4g} in {run.seconds:.1f} s, {run.megabytes:.0f} MB; "
        f"{found or 'accuracy not checked'}{'' if counts else '; COUNTS AS ZERO'}; {run.how}",
        flush=True,
    )
    return counts * run.ess / run.seconds


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "names", nargs="+", help=f"{', '.join(problems.NAMES)}, ten, or a posterior"
    )
    parser.add_argument("--data", type=Path, help="the folder of the real data sets")
    parser.add_argument("--posteriordb", type=Path, help="a checkout of stan-dev/posteriordb")
    parser.add_argument("--work", type=Path, default=Path("out"), help="for inputs and references")
    parser.add_argument("--seeds", type=int, default=3)
    for who in (*RIVALS, "also"):
        parser.add_argument(f"--{who}-seeds", type=int, default=3, help="fewer, or 0 for none")
    parser.add_argument("--nutpie-limit", type=float, default=1200, metavar="SECONDS")
    parser.add_argument(
        "--shorten",
        nargs=2,
        type=int,
        metavar=("WARMUP", "DRAWS"),
        help="plain Stan, on a regression",
    )
    parser.add_argument(
        "--also", action="append", default=[], help='more runs: --also="--latent 50"'
    )
    parser.add_argument(
        "--long-reference", action="store_true", help="4 x 2500 draws of plain Stan"
    )
    arguments = parser.parse_args()

    names = [name for given in arguments.names for name in (TEN if given == "ten" else [given])]
    rates = {name: measure(name, arguments) for name in names}
    others = [who for who in rates[names[0]] if who != "aestan"]
    with np.errstate(all="ignore"):
        ratios = np.array(
            [[np.divide(row["aestan"], row[who]) for who in others] for row in rates.values()]
        )
        overall = np.exp(np.log(ratios).mean(axis=0))
    print("\n| problem | aestan, ESS/s |" + "".join(f" {who} | ratio |" for who in others))
    print("|---|---|" + "---|---|" * len(others))
    for (name, row), own in zip(rates.items(), ratios, strict=True):
        cells = "".join(f" {row[who]:.4g} | {r:.2f} |" for who, r in zip(others, own, strict=True))
        print(f"| {name} | {row['aestan']:.4g} |{cells}")
    print("| geometric mean | |" + "".join(f" | {ratio:.2f} |" for ratio in overall))


if __name__ == "__main__":
    main()
