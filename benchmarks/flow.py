"""Where Keras's flow pays: a sum of two decays, whose rates and amounts lie on a curved ridge.

python -m benchmarks.flow [SEED ...]
"""

import json
import sys
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import aestan
from aestan.layers import Neural
from aestan.output.summary import verdict_line
from benchmarks.timing import timed_python

MODEL = """
data { int N, J; vector[N] t, y; array[N] int batch; }
parameters { vector<lower=0>[2] amount; positive_ordered[2] rate; vector[J] shift; }
model {
  amount ~ lognormal(0, 0.25);
  rate ~ lognormal(0.3, 0.5);
  shift ~ normal(0, 0.02);
  y ~ normal(amount[1] * exp(-rate[1] * t) + amount[2] * exp(-rate[2] * t) + shift[batch], 0.02);
}"""
ROWS, BATCHES, LIMIT = 900, 30, 180


def simulated() -> dict[str, object]:
    rng = np.random.default_rng(0)
    t, batch = rng.uniform(0, 2, ROWS), np.arange(ROWS) % BATCHES
    y = (
        np.exp(-t)
        + np.exp(-2 * t)
        + rng.normal(0, 0.02, BATCHES)[batch]
        + rng.normal(0, 0.02, ROWS)
    )
    return {
        "N": ROWS,
        "J": BATCHES,
        "t": t.tolist(),
        "y": y.tolist(),
        "batch": (batch + 1).tolist(),
    }


def measured(inputs: list[Path], output: Path, seed: str, autoencoder: str) -> str:
    options = "--seed", seed, "--cores", 1, "--engine", "embedded", "--autoencoder", autoencoder
    command = "-m", "aestan", "fit", *inputs, "--quiet", "--output", output, *options
    try:
        seconds = timed_python(*command, allowed=(0, 3), limit=LIMIT)[2]
    except TimeoutError:
        return f"stopped after {LIMIT} s"
    record = aestan.load(output)._record
    flow = "a flow" if record.plan.stack.has(Neural) else "no flow"
    ess = record.verdict.ess_bulk or 0
    return f"{flow}, ESS {ess:.0f} in {seconds:.0f} CPU s. {verdict_line(record)}"


def main() -> None:
    with TemporaryDirectory() as folder:
        model, data, output = (Path(folder, name) for name in ("model.stan", "data.json", "fit.nc"))
        model.write_text(MODEL)
        data.write_text(json.dumps(simulated()))
        for seed, autoencoder in product(sys.argv[1:] or ["1", "2"], ("linear", "pca")):
            found = measured([model, data], output, seed, autoencoder)
            print(f"Seed {seed}, --autoencoder {autoencoder}: {found}", flush=True)


if __name__ == "__main__":
    main()
