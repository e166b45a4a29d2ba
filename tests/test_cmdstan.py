"""One compile serves every decoder, data set and use of a model."""

import os
from types import SimpleNamespace

import numpy as np
import pytest
from support import assert_stan_is_numpy, chains, loaded
from test_layers import SIZE, random_stack, stack_of

import aestan
from aestan.engines.cmdstan_model import CompiledModel
from aestan.engines.payload import Payload
from aestan.layers import LAYERS
from aestan.layers.stack import Stack
from aestan.pipeline.loading import built
from aestan.sampling.decoder import decoder_for
from aestan.sampling.target import find_target
from aestan.stan.forms import FORMS, form_of
from aestan.stan.program import Program
from aestan.stan.source import Source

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
def model(write, cmdstan, tmp_path_factory, monkeypatch):
    cache = tmp_path_factory.getbasetemp() / "one-compile"
    monkeypatch.setenv("AESTAN_CACHE", str(cache))
    yield write(MODEL)
    assert len([path for path in cache.iterdir() if path.is_file()]) == 1


def test_the_table_of_forms_is_what_the_layers_give(write):
    program, seen = loaded(write(MODEL), data(10))[0].program, set()
    for seed in range(300):
        stack, z = stack_of([LAYERS[seed % len(LAYERS)]], np.random.default_rng(seed))
        [fragment] = decoder_for(program, stack, z.shape[1], None).fragments
        seen.add(form := form_of(stack.layers[0].kind, set(fragment.weights)))
        for name, kind in form.weights.items():
            values = fragment.weights[name]
            axes = {"integer": 0, "matrix": 2}.get(kind, 1)
            assert (values.ndim, values.dtype.kind == "i") == (axes, kind.startswith("in"))
    assert seen == set(FORMS)


def test_every_layer_folded_or_not_and_on_some_rows(model):
    problem, starts = loaded(model, data(40), "cmdstan")
    problem = built(problem, starts, [])
    assert problem.stand_in
    target, folded = find_target(problem, SIZE, None), set()
    alone = [stack_of([kind], np.random.default_rng(n)) for n, kind in enumerate(LAYERS * 3)]
    for number, (stack, z) in enumerate([*alone, *map(random_stack, range(20))]):
        own = target if number % 2 else target.unreduced()
        program = own.on_rows(None if number % 5 else np.arange(9)).load(stack, z)
        folded.add(program.folded)
        assert_stan_is_numpy(program, z)
    assert folded == {None, "beta"}
    assert_stan_is_numpy(target.load(Stack(), starts), starts)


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


@pytest.mark.skipif(os.name != "posix", reason="a shell script stands in for the program")
def test_each_process_is_told_to_use_one_thread(write, monkeypatch):
    script = write("#!/bin/sh\necho $STAN_NUM_THREADS", "model")
    script.chmod(0o700)
    monkeypatch.setenv("STAN_NUM_THREADS", "-1")
    engine = SimpleNamespace(compile=lambda _: script)
    model = CompiledModel(engine, Program(Source(MODEL)), Payload(""), 1)
    assert model.run([model.command([], "out.csv")])[0].output == "1\n"
