"""The paper's Table 2: pCN, AE-pCN and the exact method on the elliptic inverse problem.

    OMP_NUM_THREADS=1 python examples/table2.py --cache table2-cache --output table2

Prints Markdown tables and writes two figures. The long runs take minutes on two cores, and are
kept in the cache folder. The short ones are timed anew.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanWarning
from aestan.diagnostics.convergence import ess_mean
from aestan.inverse import sample
from aestan.inverse.elliptic import EllipticProblem

LABELS = {
    "pcn": "pCN",
    "ae-pcn": "AE-pCN",
    "pcn-coarse": "pCN, coarse solves",
    "exact": "exact",
}
PAPER_SPEED_UP = {20: "4.3", 40: "15.1"}

REPORTED = ("latent", "min_ess", "max_rhat", "converged", "log_likelihood_calls")

Result = dict[str, Any]


@dataclass(frozen=True)
class Run:
    variant: str
    mesh: int
    coarse_mesh: int
    warmup: int
    draws: int
    thin: int
    chains: int = 2
    cores: int = 1

    @property
    def iterations(self) -> int:
        return self.chains * (self.warmup + self.draws * self.thin)


@dataclass
class Stopwatch:
    """A function that keeps count of its time."""

    function: Callable[[Array], float]
    seconds: float = 0.0
    last_ended: float = 0.0

    def __call__(self, field: Array) -> float:
        began = time.time()
        value = self.function(field)
        self.last_ended = time.time()
        self.seconds += self.last_ended - began
        return value


def plan(quick: bool) -> tuple[list[Run], list[Run]]:
    """The runs that are long enough to show a posterior, and those that are timed side by side."""
    meshes, coarse = ((4, 6), 3) if quick else ((20, 40), 10)
    timed = (100, 20, 2) if quick else (2000, 200, 10)
    long: dict[str, tuple[int, ...]] = {
        "exact": (40, 30, 1) if quick else (200, 400, 1, 4, 2),
        "ae-pcn": timed if quick else (2000, 400, 400, 4, 2),
    }
    variants = ("pcn", "ae-pcn", "pcn-coarse")
    return (
        [Run(variant, mesh, coarse, *long[variant]) for mesh in meshes for variant in long],
        [Run(variant, mesh, coarse, *timed) for mesh in meshes for variant in variants],
    )


def options(run: Run, problem: EllipticProblem) -> dict[str, Any]:
    latent = (2 * run.coarse_mesh + 1) ** 2
    coarse = problem.coarse_log_likelihood
    by_variant: dict[str, dict[str, Any]] = {
        "pcn": {"method": "pcn"},
        "ae-pcn": {"method": "ae-pcn", "latent": latent, "coarse_log_likelihood": coarse},
        "pcn-coarse": {"method": "pcn", "log_likelihood": coarse},
        "exact": {"gradient": problem.gradient},
    }
    lengths = {
        "chains": run.chains,
        "cores": run.cores,
        "warmup": run.warmup,
        "draws": run.draws,
        "thin": run.thin,
    }
    return {"log_likelihood": problem.log_likelihood, **lengths, **by_variant[run.variant]}


def measure(run: Run, start: float) -> Result:
    """Time everything up to the returned ArviZ data, then summarise it off the clock."""
    problem = EllipticProblem(run.mesh, coarse_mesh=run.coarse_mesh)
    chosen, built = options(run, problem), time.time()
    watches: dict[str, Any] = {}
    if run.cores == 1:  # other processes would time their own copies
        watches = {k: Stopwatch(v) for k, v in chosen.items() if k.endswith("log_likelihood")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AestanWarning)  # the tables give R-hat and ESS
        data = sample(problem.prior, seed=1, quiet=True, **chosen | watches)
    ended = time.time()
    solving = sum(watch.seconds for watch in watches.values())
    sampled = max((watch.last_ended for watch in watches.values()), default=ended)

    draws = data.posterior["u"].values
    fields = draws.reshape(-1, draws.shape[2])
    scored = fields[:: max(1, len(fields) // 100)]
    blocks = np.array_split(draws, 1 + draws.shape[2] // 256, axis=2)
    return {
        "wall": ended - start,
        "profile": [built - start, solving, sampled - built - solving, ended - sampled],
        "mean": fields.mean(axis=0),
        "sd": fields.std(axis=0),
        "ess_mean": np.concatenate([ess_mean(block) for block in blocks]),
        "fine_log_likelihood": np.mean([problem.log_likelihood(field) for field in scored]),
        **{k: v for k, v in data.posterior.attrs.items() if k in REPORTED},
    }


def execute(run: Run, fresh_process: bool) -> Result:
    """A fresh process pays for its own imports."""
    print(f"{LABELS[run.variant]}, mesh {run.mesh}, {run.iterations:,} iterations", file=sys.stderr)
    if not fresh_process:
        return measure(run, time.time())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, run, time.time()).result()


def cached(run: Run, folder: Path | None, fresh_process: bool) -> Result:
    if folder is None:
        return execute(run, fresh_process)
    path = folder / f"{'_'.join(map(str, astuple(run)))}.npz"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part.npz")
        np.savez(unfinished, **execute(run, fresh_process))
        unfinished.replace(path)
    with np.load(path) as saved:
        return {name: saved[name][()] for name in saved}


def find(results: dict[Run, Result], variant: str, mesh: int) -> Result:
    return next(r for run, r in results.items() if (run.variant, run.mesh) == (variant, mesh))


def describe(run: Run) -> list[str]:
    return [f"{(2 * run.mesh + 1) ** 2:,}", LABELS[run.variant]]


def root_mean_square(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def errors(result: Result, reference: Result) -> list[str]:
    """Errors over the nodes, in units of the reference's posterior SD."""
    ratio = result["sd"] / reference["sd"]
    mean_error = root_mean_square((result["mean"] - reference["mean"]) / reference["sd"])
    noise = np.sqrt(np.mean(ratio**2 / result["ess_mean"] + 1 / reference["ess_mean"]))
    return [f"{mean_error:.2f} ({noise:.2f})", f"{np.median(ratio):.2f}"]


def markdown(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])


def speed_table(timed: dict[Run, Result]) -> str:
    """Times alone, since these runs are too short to converge."""
    header = [
        *("parameters", "method", "seconds", "speed-up", "paper's speed-up"),
        *("imports and problem", "solves", "proposals and training", "check and ArviZ"),
    ]
    rows = []
    for run, result in timed.items():
        pcn = find(timed, "pcn", run.mesh)
        rows.append(
            [
                *describe(run),
                f"{result['wall']:.1f}",
                "" if result is pcn else f"{pcn['wall'] / result['wall']:.1f}",
                PAPER_SPEED_UP.get(run.mesh, "") if run.variant == "ae-pcn" else "",
                *(f"{seconds:.1f}" for seconds in result["profile"]),
            ]
        )
    return markdown("Side by side", header, rows)


def accuracy_table(long: dict[Run, Result]) -> str:
    header = [
        *("parameters", "method", "seconds", "latent", "fine solves", "min ESS", "max R-hat"),
        *("check", "log-likelihood", "error of mean (Monte Carlo part)", "median SD ratio"),
    ]
    counts = ("wall", "latent", "log_likelihood_calls", "min_ess")
    rows = []
    for run, result in long.items():
        exact = find(long, "exact", run.mesh)
        rows.append(
            [
                *describe(run),
                *(f"{result[name]:,.0f}" for name in counts),
                f"{result['max_rhat']:.3f}",
                "passed" if result["converged"] else "failed",
                f"{result['fine_log_likelihood']:.1f}",
                *(["", ""] if result is exact else errors(result, exact)),
            ]
        )
    return markdown("Long runs", header, rows)


def show(axes: Any, field: Any, title: str, **colours: Any) -> Any:
    side = round(len(field) ** 0.5)
    axes.set(title=title, xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
    return axes.imshow(field.reshape(side, side), origin="lower", extent=(0, 1, 0, 1), **colours)


def draw_figures(results: dict[Run, Result], folder: Path) -> None:
    # Imported here so that the timed processes, which import this file, do not pay for it.
    from matplotlib.figure import Figure

    mesh = max(run.mesh for run in results)
    problem = EllipticProblem(mesh)
    folder.mkdir(parents=True, exist_ok=True)

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(show(left, problem.true_field, "True log-transmissivity", cmap="PuOr_r"))
    potential = problem.potential(problem.true_field)
    limit = max(np.abs(potential).max(), np.abs(problem.observations).max())
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    figure.colorbar(show(right, potential, "Potential, and the 25 observations", **colours))
    right.scatter(*problem.sensors.T, c=problem.observations, s=90, edgecolors="black", **colours)
    figure.savefig(folder / "table2_problem.png", dpi=120)

    shown = {LABELS[run.variant]: result for run, result in results.items() if run.mesh == mesh}
    figure = Figure(figsize=(8, 6.6), layout="constrained")
    for row, name in zip(figure.subplots(2, len(shown)), ("mean", "sd"), strict=True):
        values = np.array([result[name] for result in shown.values()])
        limit = np.abs(values).max()
        low, cmap = (-limit, "PuOr_r") if name == "mean" else (values.min(), "viridis")
        for axes, label, field in zip(row, shown, values, strict=True):
            image = show(axes, field, label, cmap=cmap, vmin=low, vmax=limit)
        figure.colorbar(image, ax=row, label="posterior mean" if name == "mean" else "posterior SD")
    figure.savefig(folder / "table2_posterior.png", dpi=120)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="tiny runs, to check the script")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the long runs")
    parser.add_argument("--output", type=Path, default=Path("table2"), help="a folder for figures")
    args = parser.parse_args(arguments)

    long_runs, timed_runs = plan(args.quick)
    timed = {run: execute(run, not args.quick) for run in timed_runs}
    print(speed_table(timed), flush=True)
    long = {run: cached(run, args.cache, not args.quick) for run in long_runs}
    print(accuracy_table(long))
    draw_figures(long, args.output)


if __name__ == "__main__":
    main()
