"""What a gradient costs with and without the fold, and how time and memory grow with size.

python -m benchmarks.scaling
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.control.home import burn_in
from aestan.control.search import Search
from aestan.control.trial import Trials
from aestan.engines.base import Model
from aestan.inputs.problem import initial_points, load_problem, read_program
from aestan.learning.planning import plan_auto
from aestan.sampling.target import find_target
from benchmarks import problems
from benchmarks.timing import run_aestan

GROUPS = """
data { int J; vector[J] y; }
parameters { real mu; real<lower=0> tau; vector[J] effect; }
model { mu ~ normal(0, 5); tau ~ normal(0, 5); effect ~ normal(mu, tau); y ~ normal(effect, 1); }
"""
FIELD = """
data { int N; int E; array[E] int a; array[E] int b; array[N] int y; }
parameters { real mu; real<lower=0> tau; vector[N] phi; }
model {
  mu ~ normal(0, 5); tau ~ normal(0, 2);
  target += -0.5 * dot_self(phi[a] - phi[b]);
  sum(phi) ~ normal(0, 0.001 * N);
  y ~ poisson_log(mu + tau * phi);
}
"""
CROSSED = """
data { int N; int J; int K; array[N] int j; array[N] int k; vector[N] y; }
parameters { real mu; real<lower=0> s; real<lower=0> t; vector[J] u; vector[K] v; }
model {
  mu ~ normal(0, 5); s ~ normal(0, 2); t ~ normal(0, 2); u ~ std_normal(); v ~ std_normal();
  y ~ normal(mu + s * u[j] + t * v[k], 1);
}
"""
MIXED = """
data { int N; int J; array[N] int j; vector[N] x; vector[N] y; }
parameters { real mu; real beta; real<lower=0> s; real<lower=0> sigma; vector[J] u; }
model {
  mu ~ normal(0, 5); beta ~ normal(0, 5); s ~ normal(0, 2); sigma ~ normal(0, 2); u ~ std_normal();
  y ~ normal(mu + beta * x + s * u[j], sigma);
}
"""

Maker = Callable[[int], dict[str, Any]]


def field(size: int) -> dict[str, Any]:
    side, rng = round(size**0.5), np.random.default_rng(1)
    cells = np.arange(1, side**2 + 1).reshape(side, side)
    a, b = (np.r_[cells[part].ravel(), cells[:, part].ravel()] for part in (np.s_[1:], np.s_[:-1]))
    rates = np.exp(2 + 2 * gaussian_filter(rng.normal(size=cells.shape), 1))
    return {"N": side**2, "E": len(a), "a": a, "b": b, "y": rng.poisson(rates).ravel()}


def crossed(size: int) -> dict[str, Any]:
    rng, rows, items = np.random.default_rng(1), 4 * size, size // 100
    j, k = rng.integers(size - items, size=rows), rng.integers(items, size=rows)
    y = rng.normal(size=size)[j] + rng.normal(size=items)[k] + rng.normal(size=rows)
    return {"N": rows, "J": size - items, "K": items, "j": j + 1, "k": k + 1, "y": y}


def mixed(rows: int) -> dict[str, Any]:
    rng, groups = np.random.default_rng(1), 10_000
    j, x = rng.integers(groups, size=rows), rng.normal(size=rows)
    y = x + rng.normal(size=groups)[j] + rng.normal(size=rows)
    return {"N": rows, "J": groups, "j": j + 1, "x": x, "y": y}


def large_models(
    folder: Path, makers: dict[str, Maker], sizes: tuple[int, int], *options: str
) -> None:
    model, data = folder / "large.stan", folder / "data.json"
    for code, make in makers.items():
        model.write_text(code)
        for size in sizes:
            data.write_text(json.dumps(make(size), default=np.ndarray.tolist))
            run = run_aestan(model, data, 1, *options)
            print(
                f"{make.__name__}, {size:,}: ESS {run.ess:.0f} in {run.cpu_seconds:.0f} CPU s, "
                f"{run.megabytes:.0f} MB, {'passed' if run.passed else 'failed'}; {run.how}",
                flush=True,
            )


def microseconds(model: Model, point: Array) -> float:
    points, times = np.tile(point, (200, 1)), []
    for _ in range(5):
        began = time.perf_counter()
        model.log_density(points)
        times.append(time.perf_counter() - began)
    return 1e6 * min(times) / len(points)


def fold_on_spectra(latent: int | None) -> str:
    settings = Settings(1, latent, autoencoder="pca", engine="embedded")
    data = problems.smooth_peaks().stan_data()
    problem = load_problem(read_program(problems.MODEL), data, settings, [])
    starts = initial_points(problem, None, 4, [])
    target = find_target(problem, starts.shape[1], latent)
    home = burn_in(target, target.reduction.encode(starts), settings)
    pre = Search.from_home(Trials(target, settings, lambda _: None), home).run()
    plan = plan_auto(target, pre, settings)
    z = plan.stack.encode(pre.ends)
    original = microseconds(problem.model, target.reduction.decode(pre.ends[0]))
    folded = microseconds(target.load(plan.stack, z).model, z[0])
    return (
        f"spectra, {plan.method} at size {plan.size}: {folded:.0f} µs per gradient, against "
        f"{original:.0f} for the original: {original / folded:.1f} times cheaper"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("out"))
    parser.add_argument("--large", action="store_true", help="a field and crossed effects instead")
    parser.add_argument("--rows", action="store_true", help="up to a million rows instead")
    arguments = parser.parse_args()
    (folder := arguments.work / "scaling").mkdir(parents=True, exist_ok=True)
    if arguments.large:
        large_models(folder, {FIELD: field, CROSSED: crossed}, (2000, 20_000))
        return
    if arguments.rows:
        large_models(folder, {MIXED: mixed}, (10**5, 10**6), "--ess", "400", "--cores", "1")
        return
    data, groups = folder / "data.json", folder / "groups.stan"
    groups.write_text(GROUPS)
    print(fold_on_spectra(None), fold_on_spectra(50), sep="\n", flush=True)

    def whole_command(
        rows: int = 1000, channels: int = 100, draws: int = 1000, size: int = 0
    ) -> Array:
        if size:
            y = np.random.default_rng(1).normal(scale=3, size=size)
            data.write_text(json.dumps({"J": size, "y": y.tolist()}))
        else:
            problems.smooth_peaks(rows, channels).write(data)
        run = run_aestan(groups if size else problems.MODEL, data, 1, "--draws", str(draws))
        return np.array([run.seconds, run.gradient_seconds, run.megabytes])

    small = whole_command()
    for label, before, after in (
        ("rows, 1,000 to 10,000", small, whole_command(rows=10_000)),
        ("coefficients, 100 to 1,000", small, whole_command(channels=1000)),
        ("draws, 1,000 to 10,000", small, whole_command(draws=10_000)),
        ("group effects, 1,000 to 10,000", whole_command(size=1000), whole_command(size=10_000)),
    ):
        time_ratio, gradient_ratio, memory_ratio = after / before
        print(
            f"{label}: {time_ratio:.1f} times the time ({after[0]:.1f} s), "
            f"{gradient_ratio:.1f} times per gradient, "
            f"{memory_ratio:.1f} times the memory ({after[2]:.0f} MB)"
        )


if __name__ == "__main__":
    main()
