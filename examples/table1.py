"""The paper's Table 1, and its figure of posteriors, with what the paper leaves out.

python -m examples.table1 --data FOLDER
python -m examples.table1 --quick        a small problem, with no data folder
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from aestan.common.arrays import Array
from benchmarks import problems
from benchmarks.problems import MODEL, Classification
from benchmarks.shortened import run_shortened_stan
from benchmarks.timing import Timed, run_aestan, run_rival

# Problem: the paper's latent size, and its speed-up.
PAPER = {"synthetic": (50, 3.2), "cnae": (85, 3.5), "digits": (6, 5.9), "mnist2k": (78, 6.8)}
PAPER["mnist"] = PAPER["mnist2k"]
SLOW = ("synthetic", "mnist2k", "mnist")


def contenders(latent: int) -> dict[str, list[str]]:
    """The paper's methods run as many iterations as plain Stan: 1000 of warm-up and 1000 draws."""
    same = ["--latent", str(latent), "--warmup", "1000"]
    return {
        "paper": ["--method", "paper", *same],
        "paper, pca": ["--method", "paper", "--autoencoder", "pca", *same],
        "ae-hmc": ["--method", "ae-hmc", *same],
        "default": [],
    }


def coefficients(draws: Array) -> Array:
    """Pooled draws of beta[1], beta[2], ..., from columns in the order of their names."""
    order = np.argsort([f"beta[{i + 1}]" for i in range(draws.shape[2])])
    return np.concatenate(draws)[:, np.argsort(order)]


def predictive(beta: Array, problem: Classification) -> tuple[float, float]:
    """Test accuracy, and the mean log predictive density of a test case."""
    features, labels = problem.test_set()
    margins = (2 * labels - 1)[:, None] * (features @ beta.T)
    log_chances = np.logaddexp.reduce(-np.logaddexp(0, -margins), axis=1) - np.log(len(beta))
    return float((log_chances > np.log(0.5)).mean()), float(log_chances.mean())


def run_all(
    name: str, problem: Classification, latent: int, seed: int, arguments: argparse.Namespace
) -> dict[str, Timed]:
    data = arguments.output / name / "data.json"
    problem.write(data)
    own = {
        who: run_aestan(MODEL, data, seed, *options)
        for who, options in contenders(latent).items()
        if who in arguments.methods
    }
    if not (arguments.shorten and name in SLOW):
        return {"plain Stan": run_rival("stan", MODEL, data, seed), **own}
    # A short run has too few draws to show the posterior. The default's stand in, and start it.
    right = own.get("default") or run_aestan(MODEL, data, seed)
    warmup, draws = arguments.shorten
    plain = run_shortened_stan(MODEL, data, seed, warmup, draws, head_start=right.draws)
    return {"plain Stan": replace(plain, draws=right.draws), **own}


def median_run(runs: list[Timed]) -> Timed:
    middle = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
    return replace(middle, passed=all(run.passed for run in runs))


def draw_posteriors(runs: dict[str, Timed], path: Path) -> None:
    figure = Figure(figsize=(13, 3), layout="constrained")
    betas = {who: coefficients(runs[who].draws) for who in runs if who != "paper, pca"}
    shown = np.linspace(0, betas["plain Stan"].shape[1] - 1, 7).astype(int)[1:-1]
    for axes, column in zip(figure.subplots(1, 5), shown, strict=True):
        for who, beta in betas.items():
            kind = "stepfilled" if who == "plain Stan" else "step"
            axes.hist(beta[:, column], 30, density=True, histtype=kind, alpha=0.8, label=who)
        axes.set(xlabel=f"beta[{column + 1}]", yticks=[])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="the folder of the real data sets")
    parser.add_argument("--output", type=Path, default=Path("out"), help="a folder")
    parser.add_argument("--only", nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument(
        "--shorten", nargs=2, type=int, metavar=("WARMUP", "DRAWS"), help=f"for {SLOW}"
    )
    parser.add_argument("--methods", nargs="+", choices=contenders(0), default=contenders(0))
    parser.add_argument("--seeds", type=int, default=1, help="each row is the median in time")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    cases = {"small": (problems.smooth_peaks(rows=100, channels=12), 2)}
    if not arguments.quick:
        cases = {
            n: (problems.classification(n, arguments.data), PAPER[n][0]) for n in arguments.only
        }

    print("| problem | method | seconds | speed-up | paper's | accuracy | SD ratio | log density |")
    print("|---" * 8 + "|")
    for name, (problem, latent) in cases.items():
        rounds = [run_all(name, problem, latent, n + 1, arguments) for n in range(arguments.seeds)]
        runs = {who: median_run([one[who] for one in rounds]) for who in rounds[0]}
        plain = runs["plain Stan"]
        for who, run in runs.items():
            accuracy, density = predictive(coefficients(run.draws), problem)
            ratio = np.median(run.draws.std(axis=(0, 1)) / plain.draws.std(axis=(0, 1)))
            theirs = PAPER[name][1] if name in PAPER and who.startswith("paper") else ""
            print(
                f"| {name} | {who}{' (scaled)' * run.scaled}{'' if run.passed else ' (status 3)'} "
                f"| {run.seconds:.1f} | {plain.seconds / run.seconds:.1f} | {theirs} "
                f"| {accuracy:.1%} | {ratio:.2f} | {density:.3f} |",
                flush=True,
            )
        draw_posteriors(runs, arguments.output / f"posteriors-{name}.png")


if __name__ == "__main__":
    main()
