"""The paper's Table 2: pCN, AE-pCN and the exact method on the elliptic inverse problem.

    OMP_NUM_THREADS=1 python examples/table2.py --cache table2-cache --output table2

Prints Markdown tables and writes two figures. The long runs take about 30 minutes on one core and
are kept in the cache folder; the side-by-side runs take under 4 minutes, and are timed anew.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.errors import AestanWarning
from aestan.diagnostics.convergence import convergence, ess_mean
from aestan.inverse import sample
from aestan.inverse.elliptic import EllipticProblem

CHAINS = 2
LABELS = {
    "pcn": "pCN",
    "ae-pcn": "AE-pCN",
    "ae-pcn-fine": "AE-pCN, fine solves",
    "pcn-coarse": "pCN, coarse solves",
    "exact": "exact",
    "exact-coarse": "exact, delayed acceptance",
}
PAPER_SPEED_UP = {20: "4.3", 40: "15.1"}
PAPER = {
    ("pcn", 20): "4,368.7 s, -7.47",
    ("pcn", 40): "15,719.7 s, -7.46",
    ("ae-pcn", 20): "1,008.6 s, -7.906",
    ("ae-pcn", 40): "1,038.3 s, -7.915",
}

Result = dict[str, Any]


@dataclass(frozen=True)
class Run:
    variant: str
    mesh: int
    coarse_mesh: int
    warmup: int
    draws: int
    thin: int
    seed: int = 1

    @property
    def iterations(self) -> int:
        return CHAINS * (self.warmup + self.draws * self.thin)


def plan(quick: bool) -> tuple[list[Run], list[Run]]:
    """The long runs, and the timed ones. Their seeds differ, so that they share no steps."""
    if quick:
        long = [
            Run(variant, mesh, 3, 100, 50, 2)
            for mesh in (4, 6)
            for variant in ("pcn", "ae-pcn", "exact", "exact-coarse")
        ]
        variants = ("pcn", "ae-pcn", "ae-pcn-fine", "pcn-coarse")
        return long, [Run(variant, 6, 3, 100, 20, 2, seed=2) for variant in variants]
    long = [
        Run("exact", 10, 10, 1000, 1000, 4),
        Run("pcn", 20, 10, 4000, 1000, 100),
        Run("ae-pcn", 20, 10, 2000, 1000, 25, seed=3),
        Run("exact", 20, 10, 1000, 1000, 3),
        Run("exact-coarse", 20, 10, 1000, 1000, 2),
        Run("pcn", 40, 10, 2000, 1000, 25),
        Run("ae-pcn", 40, 10, 2000, 1000, 25, seed=3),
        Run("exact", 40, 10, 500, 1000, 1),
        Run("exact-coarse", 40, 10, 1000, 1000, 2),
    ]
    # With fine solves on the 40 x 40 mesh AE-pCN would take as long as pCN, and double the wait.
    timed = [
        Run(variant, mesh, 10, 2000, 200, 10, seed=2)
        for mesh in (20, 40)
        for variant in ("pcn", "ae-pcn", "ae-pcn-fine", "pcn-coarse")
        if (variant, mesh) != ("ae-pcn-fine", 40)
    ]
    return long, timed


def options(run: Run, problem: EllipticProblem) -> dict[str, Any]:
    latent = (2 * run.coarse_mesh + 1) ** 2
    coarse = problem.coarse_log_likelihood
    by_variant: dict[str, dict[str, Any]] = {
        "pcn": {"method": "pcn"},
        "ae-pcn": {"method": "ae-pcn", "latent": latent, "coarse_log_likelihood": coarse},
        "ae-pcn-fine": {"method": "ae-pcn", "latent": latent},
        "pcn-coarse": {"method": "pcn", "log_likelihood": coarse},
        "exact": {"gradient": problem.gradient},
        "exact-coarse": {
            "coarse_log_likelihood": coarse,
            "coarse_gradient": problem.coarse_gradient,
        },
    }
    lengths = {"chains": CHAINS, "warmup": run.warmup, "draws": run.draws, "thin": run.thin}
    return {"log_likelihood": problem.log_likelihood, **lengths, **by_variant[run.variant]}


def measure(run: Run, wall_start: float, cpu_start: float) -> Result:
    """Time everything up to the returned ArviZ data, then summarise it off the clock."""
    problem = EllipticProblem(run.mesh, coarse_mesh=run.coarse_mesh)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AestanWarning)  # the tables give R-hat and ESS
        data = sample(problem.prior, seed=run.seed, quiet=True, **options(run, problem))
    wall, cpu = time.time() - wall_start, time.process_time() - cpu_start

    draws = data.posterior["u"].values
    diagnostics = convergence(draws)
    fields = draws.reshape(-1, draws.shape[2])
    scored = fields[:: max(1, len(fields) // 100)]
    blocks = np.array_split(draws, 1 + draws.shape[2] // 256, axis=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "wall": wall,
        "cpu": cpu,
        "peak_mb": peak / (2**20 if sys.platform == "darwin" else 2**10),
        "mean": fields.mean(axis=0),
        "sd": fields.std(axis=0),
        "ess_mean": np.concatenate([ess_mean(block) for block in blocks]),
        "min_ess": diagnostics.ess_bulk.min(),
        "median_ess": np.median(diagnostics.ess_bulk),
        "max_rhat": diagnostics.rhat.max(),
        "fine_log_likelihood": np.mean([problem.log_likelihood(field) for field in scored]),
        **{name: float(values.mean()) for name, values in data.sample_stats.items()},
        **{k: v for k, v in data.posterior.attrs.items() if k == "latent" or "step_size" in k},
    }


def execute(run: Run, fresh_process: bool) -> Result:
    """A fresh process pays for its own imports, and has its own peak memory."""
    print(f"{LABELS[run.variant]}, mesh {run.mesh}, {run.iterations:,} iterations", file=sys.stderr)
    if not fresh_process:
        return measure(run, time.time(), time.process_time())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, run, time.time(), 0.0).result()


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


def find(results: dict[Run, Result], variant: str, mesh: int) -> Result | None:
    return next(
        (r for run, r in results.items() if (run.variant, run.mesh) == (variant, mesh)), None
    )


def describe(run: Run) -> list[str]:
    return [f"{(2 * run.mesh + 1) ** 2:,}", LABELS[run.variant]]


def root_mean_square(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def errors(result: Result, reference: Result) -> list[str]:
    """Errors over the nodes, in units of the reference's posterior SD."""
    if result is reference:
        return [f"reference ({root_mean_square(result['ess_mean'] ** -0.5):.2f})", "", ""]
    ratio = result["sd"] / reference["sd"]
    mean_error = root_mean_square((result["mean"] - reference["mean"]) / reference["sd"])
    noise = np.sqrt(np.mean(ratio**2 / result["ess_mean"] + 1 / reference["ess_mean"]))
    return [
        f"{mean_error:.2f} ({noise:.2f})",
        f"{root_mean_square(ratio - 1):.2f}",
        f"{np.median(ratio):.2f}",
    ]


def markdown(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])


def speed_table(results: dict[Run, Result]) -> str:
    header = [
        *("parameters", "method", "latent", "iterations", "wall s", "CPU s"),
        *("speed-up, wall (CPU)", "paper's speed-up", "log-likelihood"),
        *("paper's time, log-likelihood", "peak MB"),
    ]
    rows = []
    for run, result in results.items():
        pcn = find(results, "pcn", run.mesh)
        assert pcn is not None
        gain = f"{pcn['wall'] / result['wall']:.1f} ({pcn['cpu'] / result['cpu']:.1f})"
        rows.append(
            [
                *describe(run),
                str(result.get("latent", "")),
                f"{run.iterations:,}",
                f"{result['wall']:.1f}",
                f"{result['cpu']:.1f}",
                "" if result is pcn else gain,
                PAPER_SPEED_UP.get(run.mesh, "") if run.variant == "ae-pcn" else "",
                f"{result['fine_log_likelihood']:.1f}",
                PAPER.get((run.variant, run.mesh), ""),
                f"{result['peak_mb']:.0f}",
            ]
        )
    return markdown("Side by side", header, rows)


def error_table(timed: dict[Run, Result], long: dict[Run, Result]) -> str:
    header = [
        *("parameters", "method", "iterations", "CPU s"),
        *("error of mean (Monte Carlo part)", "error of SD", "median SD ratio"),
    ]
    rows = [
        [*describe(run), f"{run.iterations:,}", f"{result['cpu']:.0f}", *errors(result, reference)]
        for run, result in sorted([*long.items(), *timed.items()], key=lambda item: item[0].mesh)
        if (reference := find(long, "pcn", run.mesh))
    ]
    return markdown("Error against the long pCN run", header, rows)


def efficiency_table(long: dict[Run, Result]) -> str:
    header = [
        *("parameters", "method", "latent", "CPU s", "min ESS", "median ESS", "max R-hat"),
        *("min ESS / CPU s", "against pCN", "latent acceptance (β)", "residual acceptance (β)"),
        *("pCN or fine acceptance", "peak MB"),
    ]

    def move(result: Result, name: str) -> str:
        rate = result.get(f"{name}_acceptance_rate")
        return "" if rate is None else f"{rate:.2f} ({result[f'{name}_step_size']:.2f})"

    rows = []
    for run, result in long.items():
        if run.variant == "ae-pcn":
            continue
        pcn, rate = find(long, "pcn", run.mesh), result["min_ess"] / result["cpu"]
        rows.append(
            [
                *describe(run),
                str(result.get("latent", "")),
                *(f"{result[name]:.0f}" for name in ("cpu", "min_ess", "median_ess")),
                f"{result['max_rhat']:.2f}",
                f"{rate:.3f}",
                f"{rate * pcn['cpu'] / pcn['min_ess']:.1f}" if pcn else "",
                move(result, "latent"),
                move(result, "residual"),
                f"{result['acceptance_rate']:.2f}" if "acceptance_rate" in result else "",
                f"{result['peak_mb']:.0f}",
            ]
        )
    return markdown("The exact method against pCN", header, rows)


def show(axes: Any, field: Any, title: str, **colours: Any) -> Any:
    side = round(len(field) ** 0.5)
    axes.set(title=title, xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
    return axes.imshow(field.reshape(side, side), origin="lower", extent=(0, 1, 0, 1), **colours)


def draw_figures(long: dict[Run, Result], folder: Path) -> None:
    # Imported here so that the timed processes, which import this file, do not pay for it.
    from matplotlib.figure import Figure

    mesh = max(run.mesh for run in long)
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

    shown = {
        LABELS[run.variant]: result
        for run, result in long.items()
        if run.mesh == mesh and run.variant != "exact"
    }
    figure = Figure(figsize=(11, 6.6), layout="constrained")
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
    long = {run: cached(run, args.cache, not args.quick) for run in long_runs}
    timed = {run: execute(run, not args.quick) for run in timed_runs}
    print(speed_table(timed))
    print(error_table(timed, long))
    print(efficiency_table(long))
    draw_figures(long, args.output)


if __name__ == "__main__":
    main()
