"""`like`, `inits` from a fit, and `generate_quantities`."""

import numpy as np
import pytest
from support import LINEAR, ROOT, as_json, chains, linear_problem, loaded, matches, run, told

import aestan
from aestan import InputError
from aestan.diagnostics.agreement import agreement_of_draws
from aestan.diagnostics.modes import FAILURES
from aestan.engines.unconstraining import overlaid
from aestan.layers import Effects, Triangular
from aestan.pipeline import stages

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

SCHOOLS = ROOT / "examples" / "schools.stan"
GROUPS = """data { int J; vector[J] y; real s; }
parameters { real<lower=0> tau; vector[J] a; }
model { tau ~ lognormal(0, 0.5); a ~ normal(0, tau); y ~ normal(a, s); }"""
WITH_MEAN = """data { int J; vector[J] y; real s; }
parameters { real mu; real<lower=0> tau; vector[J] a; }
model { mu ~ std_normal(); tau ~ lognormal(0, 0.5); a ~ normal(mu, tau); y ~ normal(a, s); }"""
FACTOR = """data { int J; matrix[J, 4] Y; real m; }
parameters { vector[4] loading; vector[J] f; real<lower=0> sigma; }
model {
  loading ~ normal(m, 1); f ~ std_normal(); sigma ~ std_normal();
  to_vector(Y) ~ normal(to_vector(f * loading'), sigma);
}"""
SLOPES = """data { int J; matrix[2, J] y; }
parameters { vector<lower=0>[2] sd; cholesky_factor_corr[2] L; matrix[2, J] z; }
transformed parameters { vector[2] first = diag_pre_multiply(sd, L) * z[, 1]; }
model {
  sd ~ lognormal(0, 0.5); L ~ lkj_corr_cholesky(2); to_vector(z) ~ std_normal();
  to_vector(y) ~ normal(to_vector(diag_pre_multiply(sd, L) * z), 0.1);
}"""
SHAPES = """data { int K; vector[K] x; }
parameters { real<lower=0> s; array[2] matrix[2, 3] m; simplex[3] p; cholesky_factor_corr[2] L; }
transformed parameters { real twice = 2 * s; }
model {
  s ~ gamma(4, 4); L ~ lkj_corr_cholesky(3);
  for (i in 1:2) for (j in 1:2) for (k in 1:3) m[i, j, k] ~ normal(100 * i + 10 * j + k, 0.1);
}
generated quantities { vector[K] line = m[2, 1, 3] + p[2] * x; real noisy = normal_rng(5, 2); }"""


def groups(size=30, factor=1.0, s=1.0):
    return {"J": size, "y": factor * np.random.default_rng(size).normal(size=size), "s": s}


def exact(data):
    X, y = data["X"], data["y"]
    covariance = np.linalg.inv(X.T @ X / 0.25 + np.eye(X.shape[1]) / 9)
    return covariance @ (X.T @ y / 0.25 + 1 / 9), np.sqrt(np.diag(covariance))


def exact_tau(data, has_mean=False):
    """Its mean and SD. The effects integrate out, and so does the mean of WITH_MEAN."""
    y, tau = data["y"], np.exp(np.linspace(-4, 5, 5000))
    variance = tau**2 + data["s"] ** 2
    along_mean = variance + has_mean * len(y)
    squares = len(y) * (y.var() / variance + y.mean() ** 2 / along_mean)
    logs = (
        -2 * np.log(tau) ** 2 - (squares + (len(y) - 1) * np.log(variance) + np.log(along_mean)) / 2
    )
    weights = np.exp(logs - logs.max())
    return np.average(tau, weights=weights), np.sqrt(np.cov(tau, aweights=weights, ddof=0))


def slopes(shift=0.0):
    return {"J": 20, "y": shift + np.random.default_rng(0).normal(size=(2, 20))}


def factor_data(prior_mean, size=40):
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(40, 1)) + 0.5 * rng.normal(size=(40, 4))
    return {"J": size, "Y": Y[:size], "m": prior_mean}


@pytest.fixture(scope="module")
def one_sided():
    data = factor_data(0.2)
    fit = aestan.fit(FACTOR, data, inits={"loading": np.ones(4), "f": data["Y"].mean(1)}, seed=1)
    assert fit.ok
    assert fit._record.plan.stack.has(Triangular)
    return fit


@pytest.fixture(scope="module")
def first():
    return aestan.fit(GROUPS, groups(), seed=1)


def test_like_reuses_the_layers_for_similar_data(first):
    changed = groups()
    changed["y"][:3] = [2, -1, 0]
    again = aestan.fit(GROUPS, changed, like=first, seed=2)
    assert again.ok
    assert "reused from" in str(again)
    assert again._record.plan.stack.layers[-1] is first._record.plan.stack.layers[-1]
    fresh = aestan.fit(GROUPS, changed, seed=3)
    assert agreement_of_draws(chains(again, "a"), chains(fresh, "a")).agrees
    assert not agreement_of_draws(chains(again, "a"), chains(first, "a")).agrees


@pytest.mark.parametrize(
    ("model", "data"),
    [(GROUPS, groups(27)), (GROUPS, groups(33)), (WITH_MEAN, groups())],
    ids=["a fold", "more groups", "one more parameter"],
)
def test_like_keeps_the_scales_when_groups_or_parameters_come_and_go(first, model, data):
    again = aestan.fit(model, data, like=first, seed=2)
    assert again.ok
    assert "knew of tau, and learned the rest" in told(again)
    assert matches(chains(again, "tau"), *exact_tau(data, has_mean=model == WITH_MEAN))
    assert not matches(chains(again, "tau"), *exact_tau(groups(factor=1.5)))


def test_like_says_at_once_that_unrelated_data_leave_nothing_to_keep(first, capsys, monkeypatch):
    learned, data, said = stages.learned, groups(factor=30, s=0.01), []

    def after_the_search(*arguments):
        said.append(capsys.readouterr().err)
        return learned(*arguments)

    monkeypatch.setattr(stages, "learned", after_the_search)
    again = aestan.fit(GROUPS, data, like=first, seed=2)
    assert "learned afresh" in said[0]
    assert "reused from" not in told(again)
    assert matches(chains(again, "tau"), *exact_tau(data))


def test_like_says_at_once_that_another_model_has_nothing_to_give(first, capsys):
    aestan.fit("parameters { real x; } model { x ~ std_normal(); }", like=first, draws=50)
    assert "no parameter of the same name" in capsys.readouterr().err


def test_like_with_layers_that_fit_only_their_own_sizes_is_a_fresh_fit(only_learners):
    only_learners("arrival", "axes", "basis")
    first = aestan.fit(GROUPS, groups(200, s=3), seed=1)
    again, fresh = (aestan.fit(GROUPS, groups(), like=one, seed=2) for one in (first, None))
    assert "the parameters differ" in told(again)
    np.testing.assert_array_equal(chains(again, "a"), chains(fresh, "a"))


def test_like_keeps_correlated_effects_for_new_rows(only_learners):
    only_learners("effects")
    first, data = aestan.fit(SLOPES, slopes(), seed=1), slopes(shift=0.02)
    [layer] = (one for one in first._record.plan.stack.layers if isinstance(one, Effects))
    again, fresh = (aestan.fit(SLOPES, data, like=one, seed=2) for one in (first, None))
    assert any(one is layer for one in again._record.plan.stack.layers)
    assert agreement_of_draws(chains(again, "first"), chains(fresh, "first")).agrees
    assert not agreement_of_draws(chains(again, "first"), chains(first, "first")).agrees


def test_like_serves_a_regression_with_one_more_predictor():
    data = linear_problem(columns=9, rank=9)[0]
    first = aestan.fit(LINEAR, data | {"D": 8, "X": data["X"][:, :8]}, seed=1)
    again = aestan.fit(LINEAR, data, like=first, seed=2)
    assert "reused from" in told(again)
    assert matches(chains(again, "beta"), *exact(data))


def test_earlier_draws_are_matched_by_name_and_index_within_the_new_constraints():
    model = "parameters { real fresh; real<lower=0> s; matrix[2, 3] m; simplex[3] p; } model { }"
    problem, m = loaded(model)[0], np.array([[[1.0, 2], [3, 4], [5, 6]]] * 2)
    draws = {"s": np.array([np.e, -1]), "m": m, "p": np.full((2, 2), 0.5), "gone": np.ones(2)}
    found = overlaid(problem.program, problem.payload, 1, np.full((2, 10), 0.25), draws)
    np.testing.assert_allclose(found, [[0.25, 1, 1, 3, 2, 4, 0.25, 0.25, 0.25, 0.25]])


@pytest.mark.parametrize("rows", [20, 60])
@pytest.mark.parametrize("changed", [0, 3, 60])
def test_like_never_reuses_a_proof_about_other_data(rows, changed):
    """With 20 rows, some directions keep their prior, and new rows inform them."""
    data = linear_problem(rows)[0]
    first, rng = aestan.fit(LINEAR, data, seed=1), np.random.default_rng(1)
    data["X"][:changed] = rng.normal(size=data["X"][:changed].shape)
    again = aestan.fit(LINEAR, data, like=first, seed=2, draws=2000)
    assert again.ok
    assert matches(chains(again, "beta"), *exact(data))


def test_like_does_not_hide_a_mode_that_new_data_bring():
    model = """data { real w; } parameters { real x; vector[3] rest; }
    model {
      rest ~ std_normal();
      target += log_sum_exp(normal_lpdf(x | -3, 0.2), w + normal_lpdf(x | 3, 0.2));
    }"""
    first = aestan.fit(model, {"w": -1e4}, seed=1)
    assert first.ok
    assert not aestan.fit(model, {"w": 0}, like=first, seed=1, chains=8).ok


@pytest.mark.parametrize("factors", [40, 36], ids=["the same sizes", "a fold"])
def test_like_does_not_hide_a_mirror_image_behind_the_general_layer(one_sided, factors):
    inits = [{"loading": np.full(4, side)} for side in (1, -1, 1, -1)]
    again = aestan.fit(FACTOR, factor_data(0, factors), like=one_sided, inits=inits, seed=2)
    assert any(text in again._record.verdict.failures for text in FAILURES)


def test_like_and_inits_on_the_command_line_may_name_the_output(write, folder):
    files = write(GROUPS), write(as_json(groups()), "data.json")
    assert run("fit", *files, cwd=folder).returncode == 0
    again = run(
        "fit", *files, "--like=fit.nc", "--inits=fit.nc", "--output=fit.nc", "--seed=1", cwd=folder
    )
    assert again.returncode == 0
    assert "reused from fit.nc" in again.stdout
    assert run("fit", *files, "--like", "data.json", cwd=folder).returncode == 2


def test_inits_from_a_fit_are_its_last_draws(first):
    starts = aestan.fit(GROUPS, groups(), inits=first, chains=6, seed=2)._record.state.starts
    np.testing.assert_allclose(starts[:4, 1:], chains(first, "a")[:, -1])
    assert len(np.unique(starts[:, 0])) == 6


def test_generate_agrees_with_the_fit_and_follows_new_data(engine):
    fit = aestan.fit(SHAPES, {"K": 2, "x": [1, 2]}, seed=1, engine="embedded")
    same = aestan.generate_quantities(fit, engine=engine)
    for name in ("s", "m", "p", "L", "twice", "line"):
        np.testing.assert_allclose(chains(same, name), chains(fit, name), rtol=1e-14)
    assert matches(chains(same, "noisy"), 5, 2)
    new = aestan.generate_quantities(fit, data={"K": 3, "x": [0, 0, 7]}, engine=engine)
    expected = chains(fit, "m")[..., 1, 0, 2] + 7 * chains(fit, "p")[..., 1]
    np.testing.assert_allclose(chains(new, "line")[..., 2], expected)


def test_generate_with_a_changed_block_keeps_labels_and_the_fit(write, folder):
    data = write(as_json({"J": 2, "y": [2, 8], "sigma": [5, 10]}), "data.json")
    model, file = write(SCHOOLS.read_text()), folder / "fit.nc"
    labels = {"coords": {"school": ["A", "B"]}, "dims": {"theta": ["school"]}}
    fit = aestan.fit(model, data, seed=1, output=file, **labels)
    before = file.read_bytes()
    write(SCHOOLS.read_text().rstrip()[:-1] + "real gap = theta[2] - theta[1]; }")
    done = run("generate", file)
    assert done.returncode == 0
    new = aestan.load(folder / "fit-generated.nc")
    np.testing.assert_allclose(
        chains(new, "gap"), np.diff(chains(fit, "theta"))[..., 0], atol=1e-12
    )
    assert "theta[B]" in new.summary(labels=True).index
    for command in ("report", "export"):
        assert run(command, folder / "fit-generated.nc").returncode == 0
    assert "Resume that" in run("resume", folder / "fit-generated.nc", "--draws", 2000).stderr
    assert "one of the inputs" in run("generate", file, "--output", file).stderr
    assert file.read_bytes() == before


def test_generate_refuses_other_parameters_and_notes_another_model():
    fit = aestan.fit(GROUPS, groups(), seed=1)
    with pytest.raises(InputError, match=r"gives a the size \[12\], but it has \[30\]"):
        aestan.generate_quantities(fit, data=groups(12))
    with pytest.raises(InputError, match="parameter b, which"):
        aestan.generate_quantities(fit, GROUPS.replace("vector[J] a;", "vector[J] a; real b;"))
    other = aestan.generate_quantities(fit, GROUPS.replace("0.5", "2"))
    assert "changed outside its generated quantities" in other._record.account.notes[0]
