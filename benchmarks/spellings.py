"""One posterior with correlated intercepts and slopes, written in five ways.

python -m benchmarks.spellings [SEED ...]
"""

import json
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.timing import run_aestan

GROUPS, ROWS = 100, 2000

_FRAME = """
data { int N, J; vector[N] x, y; array[N] int group; }
parameters { vector[2] beta; real<lower=0> sigma; %s }
model {
  beta ~ normal(0, 5);
  sigma ~ normal(0, 2);
  %s
  y ~ normal(beta[1] + beta[2] * x + b[group, 1] + b[group, 2] .* x, sigma);
}"""
_BOUNDED = "vector<lower=0>[2] tau; cholesky_factor_corr[2] L;"
_PRIORS = "tau ~ normal(0, 1); L ~ lkj_corr_cholesky(2);"
_ROWS_AS_MATRIX = "matrix[J, 2] b; for (j in 1:J) b[j] = u[j]';"

SPELLINGS = {
    "non-centred, as brms writes it": (
        f"{_BOUNDED} matrix[2, J] z;",
        f"{_PRIORS} to_vector(z) ~ std_normal(); "
        "matrix[J, 2] b = (diag_pre_multiply(tau, L) * z)';",
    ),
    "non-centred, with log scales": (
        "vector[2] log_tau; cholesky_factor_corr[2] L; matrix[J, 2] z;",
        f"vector[2] tau = exp(log_tau); target += sum(log_tau); {_PRIORS} "
        "to_vector(z) ~ std_normal(); matrix[J, 2] b = z * diag_pre_multiply(tau, L)';",
    ),
    "non-centred, in scalars": (
        "real<lower=0> tau_1, tau_2; real<lower=-1, upper=1> rho; vector[J] z_1, z_2;",
        "tau_1 ~ normal(0, 1); tau_2 ~ normal(0, 1); target += log1m(square(rho)); "
        "z_1 ~ std_normal(); z_2 ~ std_normal(); matrix[J, 2] b = "
        "append_col(tau_1 * z_1, tau_2 * (rho * z_1 + sqrt(1 - square(rho)) * z_2));",
    ),
    "centred, with a Cholesky factor": (
        f"{_BOUNDED} array[J] vector[2] u;",
        f"{_PRIORS} u ~ multi_normal_cholesky(zeros_vector(2), diag_pre_multiply(tau, L)); "
        + _ROWS_AS_MATRIX,
    ),
    "centred, with a covariance": (
        "vector<lower=0>[2] tau; corr_matrix[2] R; array[J] vector[2] u;",
        "tau ~ normal(0, 1); R ~ lkj_corr(2); "
        f"u ~ multi_normal(zeros_vector(2), quad_form_diag(R, tau)); {_ROWS_AS_MATRIX}",
    ),
}


def simulated() -> dict[str, object]:
    rng = np.random.default_rng(0)
    group, x = rng.integers(GROUPS, size=ROWS), rng.normal(1, 1, ROWS)
    b = rng.multivariate_normal([0, 0], [[1, 0.25], [0.25, 0.25]], GROUPS)[group]
    y = 1 + b[:, 0] + (0.5 + b[:, 1]) * x + rng.normal(size=ROWS)
    return {"N": ROWS, "J": GROUPS, "x": x.tolist(), "y": y.tolist(), "group": (group + 1).tolist()}


def main() -> None:
    seeds, rates = [int(seed) for seed in sys.argv[1:]] or [1, 2, 3], []
    with TemporaryDirectory() as folder:
        model, data = Path(folder, "model.stan"), Path(folder, "data.json")
        data.write_text(json.dumps(simulated()))
        for name, parts in SPELLINGS.items():
            model.write_text(_FRAME % parts)
            runs = [run_aestan(model, data, seed, "--cores", "1") for seed in seeds]
            rates.append(median(run.passed * run.ess / run.cpu_seconds for run in runs))
            print(f"{name}: {rates[-1]:.0f} effective draws per CPU second", flush=True)
    print(f"The fastest is {max(rates) / min(rates):.2f} times the slowest.")


if __name__ == "__main__":
    main()
