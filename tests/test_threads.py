"""Fits on any thread and after any fork. Each has its own interpreter, which may crash."""

import subprocess
import sys

import numpy as np
import pytest
from support import loaded, runner_of

from aestan.engines.server import runner

# This gradient needs Stan's autodiff tape, which stanli gives to one thread only.
MODEL = "parameters { cholesky_factor_corr[2] L; } model { L ~ lkj_corr_cholesky(2); }"
PRELUDE = """
import os, sys, threading, warnings
warnings.simplefilter("ignore")
import aestan

def fit():
    found = aestan.fit(sys.argv[1], seed=1, chains=1, draws=100, engine="embedded", quiet=True)
    print(found.stan_variable("L")[:, 1, 0].tolist(), flush=True)

def on_thread(work):
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()

def forked(work):
    if not os.fork():
        work()
        os._exit(0)
    os.wait()
"""


@pytest.mark.parametrize(
    ("steps", "fits"),
    [
        ("on_thread(lambda: __import__('stanli')); fit(); on_thread(fit)", 2),
        ("fit(); on_thread(lambda: forked(fit)); forked(fit)", 3),
        ("on_thread(fit); forked(lambda: on_thread(fit)); on_thread(lambda: forked(fit))", 3),
    ],
    ids=["imported on another thread", "fork from a thread", "thread in a forked child"],
)
def test_the_same_draws_come_on_any_thread_and_after_a_fork(write, steps, fits):
    command = [sys.executable, "-c", PRELUDE + steps, write(MODEL)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True)
    lines = done.stdout.splitlines()
    assert len(lines) == fits, done.stderr
    assert len(set(lines)) == 1


def test_values_do_not_depend_on_the_cores(write, monkeypatch):
    model = write("""functions { vector slope(real t, vector x, real k) { return -k * x; } }
    parameters { cholesky_factor_corr[3] L; real<lower=0> k; }
    model { L ~ lkj_corr_cholesky(2); k ~ gamma(2, 1); if (k > 5) reject("far"); }
    generated quantities {
      real left = ode_bdf(slope, [1.0]', 0, {1.0}, k)[1, 1];
      real noise = normal_rng(0, 1);
    }""")
    points = np.random.default_rng(0).uniform(-1, 1, size=(1600, 4))
    points[-1, -1] = 3
    monkeypatch.setattr(runner, "_SLOW_ROW", 0)
    monkeypatch.setattr(runner, "_SPREAD_SECONDS", -np.inf)

    def results(cores):
        monkeypatch.setattr(runner, "cores", lambda: cores)
        found = runner_of(loaded(model)[0])
        values = found.outputs(points, 0)[0]
        return values, *found.log_density(points, True)[:2], found.log_density(points, False)[0]

    alone = results(1)
    np.testing.assert_allclose(alone[0][:-1, -2], np.exp(-np.exp(points[:-1, 3])), atol=1e-6)
    assert len(np.unique(alone[0][:, -1])) == 1600
    assert np.isnan(alone[1]).sum() == 1
    for expected, found in zip(alone, results(4), strict=True):
        np.testing.assert_array_equal(found, expected)
