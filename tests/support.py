"""Problems with known answers, the one statistical check, and the command line."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from shifting import shifted, with_shifted_seed

from aestan.common.settings import Settings
from aestan.diagnostics.agreement import Moments, agreement, moments
from aestan.engines.base import Mode
from aestan.engines.server.runner import StanliRunner
from aestan.inputs.problem import initial_points, load_problem, read_program

ROOT = Path(__file__).parents[1]
LOGISTIC = ROOT / "examples" / "logistic.stan"
LINEAR = """
data { int N; int D; matrix[N, D] X; vector[N] y; }
parameters { vector[D] beta; }
model { beta ~ normal(1, 3); y ~ normal(X * beta, 0.5); }
"""


def linear_problem(rows=60, columns=30, rank=4, noise=1e-3):
    """Data for LINEAR, and the exact mean and SD of beta."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    X += noise * rng.normal(size=X.shape)
    y = X @ rng.normal(size=columns) + 0.5 * rng.normal(size=rows)
    covariance = np.linalg.inv(X.T @ X / 0.25 + np.eye(columns) / 9)
    mean = covariance @ (X.T @ y / 0.25 + 1 / 9)
    return {"N": rows, "D": columns, "X": X, "y": y}, mean, np.sqrt(np.diag(covariance))


def digits():
    from sklearn.datasets import load_digits

    X, y = load_digits(n_class=2, return_X_y=True)
    return {"N": len(y), "D": 64, "X": X / 16, "y": y}


def matches(draws, mean, sd):
    """Whether (chain, draw, ...) draws have these moments, by the test of `aestan compare`."""
    table = np.asarray(draws, float).reshape(*draws.shape[:2], -1)
    mean, sd = (np.broadcast_to(np.asarray(m, float), draws.shape[2:]).ravel() for m in (mean, sd))
    found = agreement(moments(table), Moments(mean, sd, 0 * sd, 0 * sd))
    # Stuck chains have such wide errors that they would agree with anything.
    return found.agrees and bool(np.abs(found.mean_gap).max() < 0.25)


def told(fit):
    """Its summary, unwrapped."""
    return " ".join(str(fit).split())


def chains(fit, name):
    return fit._record.variables[name]


def loaded(model, data=None, engine="embedded", seed=1):
    problem = load_problem(read_program(model), data, Settings(shifted(seed), engine=engine), [])
    return problem, initial_points(problem, None, 4, [])


def runner_of(problem):
    """What the engine's process would hold, in this one, where a test can reach into it."""
    return StanliRunner(problem.model.native.mir, problem.payload.json(), problem.seed, Mode())


def as_json(data):
    return json.dumps(data, default=lambda value: value.tolist())


def start(*arguments, **options):
    command = [sys.executable, "-m", "aestan", *with_shifted_seed(map(str, arguments))]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, **options)


def finished(process):
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert "Traceback" not in err
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(*arguments, **options):
    return finished(start(*arguments, **options))


def wait_for(condition, process=None):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def assert_stan_is_numpy(program, z):
    """An emitted program against the original at the decoded points, with the stack's Jacobian."""
    path = program.stack.path(z, np.random.default_rng(0), proven_only=True)
    density, gradients = program.original.model.log_density(path.end)
    found, expected = program.model.log_density(z), density + path.log_factor
    np.testing.assert_allclose(np.diff(found[0]), np.diff(expected), rtol=1e-9, atol=1e-8)
    np.testing.assert_allclose(found[1], path.pull(gradients), rtol=1e-7, atol=1e-8)
