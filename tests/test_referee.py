"""A wrong density or output of the embedded engine is caught, and the fit goes on without it."""

from dataclasses import replace

import numpy as np
import pytest
from support import chains, loaded, matches, told

import aestan
from aestan.engines.base import DEFAULT_MODE
from aestan.engines.embedded import EmbeddedModel
from aestan.engines.stanli_model import Native
from aestan.stan import portable
from aestan.stan.portable.stale import entry_edits

# stanli's `partition` pass keeps the zeros of `shift`.
FILLED = """
data { int N; matrix[N, 2] X; vector[N] y; }
parameters { vector[2] b; real a; }
model {
  vector[N] slope;
  vector[N] shift = rep_vector(0, N);
  for (n in 1:N) { slope[n] = X[n] * b; shift[n] = 2 * a; }
  a ~ normal(0, 1);
  b ~ normal(0, 1);
  y ~ normal(slope + shift, 1);
}"""
NORMAL = """
parameters { vector[3] x; } model { x ~ normal(20, 1); }
generated quantities { real total = sum(x) + normal_rng(0, 1); }"""


def filled_problem():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(120, 2))
    y = 1 + X @ [0.5, -1] + rng.normal(size=120)
    design = np.column_stack([X, np.full(120, 2)])
    covariance = np.linalg.inv(design.T @ design + np.eye(3))
    return {"N": 120, "X": X, "y": y}, (covariance @ design.T @ y)[2], covariance[2, 2] ** 0.5


@pytest.mark.parametrize("method", ["auto", "stan"])
def test_a_miscompiled_loop_gives_the_right_posterior(method):
    data, mean, sd = filled_problem()
    fit = aestan.fit(FILLED, data, seed=1, method=method)
    assert fit.ok and matches(chains(fit, "a"), mean, sd)
    assert "STANLI_NO_PARTITION=1" in told(fit) and "dropped" not in told(fit)


def test_that_loop_is_wrong_without_the_referee(monkeypatch):
    data, mean, sd = filled_problem()
    monkeypatch.setattr(EmbeddedModel, "review", lambda *_, **__: False)
    assert not matches(chains(aestan.fit(FILLED, data, seed=1, method="stan"), "a"), mean, sd)


def test_a_resumed_fit_is_refereed_too(tmp_path):
    data, mean, sd = filled_problem()
    first = aestan.fit(FILLED, data, seed=1, draws=300, output=tmp_path / "fit.nc")
    assert matches(chains(aestan.resume(first, draws=1500), "a")[:, 300:], mean, sd)


@pytest.fixture
def injected(monkeypatch):
    """The engine runs an altered program, unless one of its passes is off."""

    def inject(right, wrong, culprit="NO_CSE=1"):
        load = Native.__init__

        def faulty(self, program, data, seed, mode=DEFAULT_MODE):
            if culprit not in mode.switches:
                source = replace(program.source, text=program.text.replace(right, wrong))
                program = type(program)(source, is_emitted=program.is_emitted)
            load(self, program, data, seed, mode)

        monkeypatch.setattr(Native, "__init__", faulty)

    return inject


@pytest.mark.parametrize("method", ["auto", "stan"])
@pytest.mark.parametrize(
    "wrong",
    [
        "x ~ normal(20.01, 1);",
        "x ~ normal(20, 0);",
        "x ~ normal(20, 1); if (x[1] > 10) target += x[1];",
    ],
    ids=["everywhere", "so that no chain starts", "only far from the starts"],
)
def test_an_injected_density_is_caught(injected, wrong, method):
    clean = aestan.fit(NORMAL, seed=1, method=method)
    injected("x ~ normal(20, 1);", wrong)
    fit = aestan.fit(NORMAL, seed=1, method=method)
    assert "density" in told(fit) and "STANLI_NO_CSE=1" in told(fit)
    np.testing.assert_allclose(chains(fit, "x"), chains(clean, "x"))


def test_an_injected_output_is_caught_in_a_fit_and_when_generating(injected):
    clean = aestan.fit(NORMAL, seed=1)
    assert "STANLI" not in told(clean)
    injected("normal_rng(0, 1)", "normal_rng(0, 1.01)")
    for fit in (aestan.fit(NORMAL, seed=1), aestan.generate_quantities(clean)):
        assert "outputs" in told(fit)
        np.testing.assert_allclose(chains(fit, "total"), chains(clean, "total"))


def test_outputs_are_held_against_the_interpreter(monkeypatch):
    """No pass is at fault in this one."""
    monkeypatch.setattr(
        portable, "REWRITES", [r for r in portable.REWRITES if r is not entry_edits]
    )
    text = """parameters { real a; } model { a ~ normal(5, 1); }
    generated quantities { real r = 0; if (a > -99) { r += a; if (r < 0.1) r += 9; } }"""
    with pytest.warns(aestan.AestanWarning, match="disagree on this program"):
        fit = aestan.fit(text, seed=1)
    np.testing.assert_allclose(chains(fit, "r"), chains(fit, "a"))
    assert "WA_FORCE_INTERP" in told(fit)


def test_a_long_loop_is_refereed_in_little_memory():
    """Without in-place updates, this vector would be copied once for each of its elements."""
    text = """data { int N; } parameters { real a; }
    model { vector[N] m = rep_vector(1, N); for (n in 2:N) m[n] = a * m[n - 1] / n;
    m ~ normal(0, 1); }"""
    problem, starts = loaded(text, {"N": 30_000})
    assert not problem.model.review(starts)
    assert "NO_INPLACE=1" not in problem.model._referee._native.mode.switches
    assert problem.engine.notes == []


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("y ~ normal(m, 1);", "3 for y, 1 for m"),
        ("target += student_t_lpdf(y | 3, 0, exp(m));", r"3 for y, 1 for exp\(m\)"),
        ("if (m[1] > -99) m ~ normal(y, 1);", "1 for m, 3 for y"),
        ("target += f(y, m);", "3 for u, 1 for v"),
        ("{1, 0, 1} ~ bernoulli_logit_glm(rep_matrix(1, 3, 1), m, [1]');", "1 for m"),
        ("target += sum(diag_pre_multiply(m, rep_matrix(1, 3, 3)));", "1 for m, 3 for rep_matrix"),
        ("vector[3] v = m; target += -dot_self(v);", "v is assigned 1 elements"),
    ],
)
def test_sizes_that_differ_stop_the_fit(write, statement, words):
    model = write(f"""functions {{ real f(vector u, vector v) {{ return normal_lpdf(u | v, 1); }} }}
    data {{ vector[3] y; }} parameters {{ vector[1] m; }}
    model {{ m ~ normal(0, 1); {statement} }}""")
    with pytest.raises(aestan.InputError, match=rf"model.stan, line \d: .*{words}"):
        aestan.fit(model, {"y": [1, 2, 3]})


@pytest.mark.parametrize("block", ["transformed data", "generated quantities"])
def test_an_assignment_may_not_change_a_size_in_any_block(block):
    wrong = f"{block} {{ vector[2] v; v = y; }}"
    blocks = ["parameters { real a; } model { a ~ normal(0, 1); }"]
    blocks.insert(block == "generated quantities", wrong)
    with pytest.raises(aestan.AestanError, match="v is assigned 3 elements"):
        aestan.fit(" ".join(["data { vector[3] y; }", *blocks]), {"y": [1, 2, 3]})


def test_sizes_that_stan_accepts_pass():
    text = """data { vector[1] y; int K; }
    transformed data { vector[0] any = [1, 2]'; int n = 2; vector[n] v; n = 3; v = any; }
    parameters { vector[1] m; vector[K] none; }
    model { y ~ normal(m, 1); none ~ normal(m[1], 1); target += K ? normal_lpdf(v | m, 1) : 0; }"""
    assert matches(chains(aestan.fit(text, {"y": [2], "K": 0}, seed=1), "m"), 2, 1)
