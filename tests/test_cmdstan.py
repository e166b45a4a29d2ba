"""One compile serves every decoder, data set and use of a model."""

import numpy as np
import pytest
from support import assert_stan_is_numpy, chains, loaded, matches, told
from test_layers import LAYERS, SIZE, random_stack, stack_of

import aestan
from aestan.layers.stack import Stack
from aestan.sampling.target import find_target
from benchmarks.calibration.catalogue import CYCLE, generate, named
from benchmarks.calibration.runs import RIGHT, WRONG, Runner

MODEL = """
data { int N; int D; matrix[N, D] X; vector[N] y; }
parameters { real<lower=0> sigma; vector[D] beta; simplex[3] p; real a; }
transformed parameters { vector[D] twice = 2 * beta; }
model {
  sigma ~ gamma(3, 2); beta ~ normal(1, 2); p ~ dirichlet([1, 2, 3]'); a ~ normal(0, 1);
  y ~ normal(a + X * twice, sigma);
}
generated quantities {
  real<lower=0> noise = exponential_rng(1), shifted = 99 + a;
  array[2] simplex[3] both = {p, p};
  real<lower=noise> more = noise + twice[1]^2;
}"""


def data(rows, columns=5):
    rng = np.random.default_rng(rows)
    return {"N": rows, "D": columns, "X": rng.normal(size=(rows, columns)), "y": rng.random(rows)}


@pytest.fixture
def model(write, cmdstan):
    return write(MODEL)


def test_every_layer_runs_before_the_one_compiled_program(model):
    problem, starts = loaded(model, data(40), "cmdstan")
    target = find_target(problem, SIZE, None)
    alone = [stack_of([kind], np.random.default_rng(n)) for n, kind in enumerate(LAYERS * 3)]
    for number, (stack, z) in enumerate([*alone, *map(random_stack, range(20))]):
        own = target if number % 2 else target.unreduced()
        program = own.on_rows(None if number % 5 else np.arange(9)).load(stack, z)
        assert program.model.native.library == problem.model.native.library
        assert_stan_is_numpy(program, z)
    assert_stan_is_numpy(target.load(Stack(), starts), starts)


@pytest.mark.parametrize("method", ["latent", "paper", "ae-hmc"])
def test_the_papers_methods_run(model, method):
    options = {"latent": 4, "autoencoder": "pca", "draws": 200, "seed": 1, "engine": "cmdstan"}
    fit = aestan.fit(model, data(30), method=method, **options)
    assert "CmdStan (" in told(fit) and chains(fit, "a").std() > 0


def test_fits_of_other_sizes_resume_and_a_cluster(model, folder):
    distributed = pytest.importorskip("distributed")
    options = {"seed": 1, "draws": 500, "engine": "cmdstan"}
    fit = aestan.fit(model, data(30, 12), output=folder / "fit.nc", **options)
    assert aestan.compare(model, data(20), **options).agrees
    draws = fit.stan_variables()
    assert " ".join(draws) == "sigma beta p a twice noise shifted both more"
    np.testing.assert_allclose(draws["twice"], 2 * draws["beta"])
    np.testing.assert_allclose(draws["both"][:, 1], draws["p"])
    longer = aestan.resume(folder / "fit.nc", data=data(30, 12), draws=700)
    np.testing.assert_array_equal(chains(longer, "a")[:, :500], chains(fit, "a"))
    with distributed.Client(processes=False, dashboard_address=None) as client:
        remote = aestan.fit(model, data(30, 12), scheduler=client, **options)
    np.testing.assert_array_equal(chains(remote, "a"), chains(fit, "a"))


def test_an_awkward_program_in_an_awkward_place(write, cmdstan, monkeypatch, folder):
    monkeypatch.setenv("AESTAN_CACHE", str(folder / "a cache's $HOME"))
    write("real twice(real x) { return 2 * x; } // größer", "parts/twice.stan")
    program = write("""\ufefffunctions {\r\n#include parts/twice.stan\r\n}
    data { int none; array[none] real y; vector[2] odd; tuple(real, int) pair; }
    parameters {
      real final, Model, Program; vector[none] empty; complex c; tuple(real, simplex[2]) t;
    }
    model {
      [final, Model, Program, t.1, get_real(c), get_imag(c)] ~ normal(pair.1, 1);
      if (final > 1e3) reject("far: ", final);
      print("100% \\ done");
    }
    generated quantities {
      real ae_z = twice(final); int gaps = is_nan(odd[1]) + is_inf(odd[2]);
    }""")
    given = {"none": 0, "y": [], "odd": [np.nan, -np.inf], "pair": (3.0, 1)}
    fit = aestan.fit(program, given, seed=1, inits={"final": 2.5})
    assert "since the embedded engine cannot run tuples" in told(fit)
    assert "100% \\ done" in fit._record.account.printed
    assert fit.ok and matches(chains(fit, "ae_z"), 6, 2) and matches(chains(fit, "c"), 3, 1)
    assert (chains(fit, "gaps") == 2).all()


def test_a_sample_of_the_calibration_suite(cmdstan, tmp_path):
    runner = Runner(tmp_path, limit=300)
    kinds = {named(number)[0]: number for number in range(CYCLE, 0, -1)}
    try:
        found = [
            runner.aestan(generate(n), n, engine="cmdstan") for n in sorted(kinds.values())[:5]
        ]
    finally:
        runner.close()
    verdicts = [outcome.verdict for outcome in found]
    assert WRONG not in verdicts and verdicts.count(RIGHT) >= 3
