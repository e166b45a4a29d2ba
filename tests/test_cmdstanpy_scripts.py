"""`CmdStanModel` against known answers, and against CmdStanPy's own reading of the same draws."""

import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import cmdstanpy
import numpy as np
import pandas
import pytest
from support import chains, matches

import aestan
from aestan import CmdStanModel, InputError
from aestan.compat import messages

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

COIN = """
data { int N; array[N] int<lower=0, upper=1> y; }
parameters { real<lower=0, upper=1> p; matrix[2, 3] m; }
model {
  y ~ bernoulli(p);
  for (i in 1:2) for (j in 1:3) m[i, j] ~ normal(10 * i + j, 1);
}
"""
OUTPUTS = """generated quantities {
  array[N] int y_rep = bernoulli_rng(rep_vector(p, N));
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = bernoulli_lpmf(y[n] | p);
}"""
ODDS = "generated quantities { real odds = p / (1 - p), u = uniform_rng(0, 1); }"
DATA = {"N": 6, "y": [0, 1, 0, 0, 1, 0]}
QUICK = {"chains": 2, "iter_sampling": 50, "parallel_chains": 1, "show_progress": False}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("my scripts")


@pytest.fixture(scope="module")
def model(home):
    (home / "coin.stan").write_text(COIN + OUTPUTS)
    return CmdStanModel(stan_file=home / "coin.stan")


@pytest.fixture(scope="module")
def fit(model):
    return model.sample(data=DATA, seed=1, parallel_chains=1, show_progress=False)


@pytest.fixture(scope="module")
def theirs(fit, home):
    fit.save_csvfiles(home / "saved")
    return cmdstanpy.from_output_files(home / "saved")


@pytest.fixture(scope="module")
def odds(home):
    (home / "odds.stan").write_text(COIN + ODDS)
    return CmdStanModel(stan_file=home / "odds.stan")


def test_the_posterior_is_right_and_the_summary_goes_by_rows(fit):
    p = fit.draws_xr("p")["p"].values
    assert matches(p, 3 / 8, np.sqrt(15 / 576))
    assert not matches(p, 2 / 6, np.sqrt(8 / 252))
    table = fit.summary(percentiles=(2.5, 97.5), sig_figs=4)
    assert list(table.index[:4]) == ["lp__", "p", "m[1,1]", "m[1,2]"]
    assert table.loc["m[2,1]", "Mean"] == pytest.approx(21, abs=0.2)
    assert table.loc["p", "97.5%"] == pytest.approx(np.quantile(p, 0.975), rel=1e-3)
    assert fit.diagnose().rstrip().endswith("no problems detected.") == (not fit.aestan.warnings)


def test_the_result_is_what_cmdstanpy_reads_from_its_files(fit, theirs):
    for name in ("column_names", "chains", "chain_ids", "num_draws_sampling", "thin"):
        assert getattr(fit, name) == getattr(theirs, name)
    for name in ("divergences", "max_treedepths", "step_size", "inv_metric", "m", "y_rep"):
        np.testing.assert_allclose(getattr(fit, name), getattr(theirs, name), rtol=1e-12)
    for concat in (False, True):
        np.testing.assert_array_equal(*(f.draws(concat_chains=concat) for f in (fit, theirs)))
    for method in ("stan_variables", "method_variables"):
        np.testing.assert_equal(getattr(fit, method)(), getattr(theirs, method)())
    for names in (None, "m", ["lp__", "p"]):
        pandas.testing.assert_frame_equal(fit.draws_pd(names), theirs.draws_pd(names))
    assert fit.draws_xr().equals(theirs.draws_xr())


def test_draws_serve_as_initial_values(model, fit):
    inits = fit.create_inits(seed=3, chains=2)
    held = model.sample(DATA, inits=inits, fixed_param=True, **QUICK).draws_xr("m")["m"]
    np.testing.assert_allclose(held[:, 0], [own["m"] for own in inits])
    assert inits[0]["p"] in fit.p


def test_the_summary_is_that_of_stansummary(fit, theirs, cmdstan):
    ours, known = fit.summary(), theirs.summary()
    assert (list(ours), list(ours.index)) == (list(known), list(known.index))
    exact, near = ["Mean", "StdDev", "MAD"], ["MCSE", "ESS_bulk", "R_hat"]
    np.testing.assert_allclose(ours[exact], known[exact], rtol=1e-4)
    np.testing.assert_allclose(ours[near][:8], known[near][:8], rtol=0.02)


def test_arviz_takes_it(model, fit):
    groups = {"posterior_predictive": "y_rep", "log_likelihood": "log_lik"}
    tree = az.from_cmdstanpy(fit, observed_data={"y": np.array(DATA["y"])}, dtypes=model, **groups)
    np.testing.assert_array_equal(tree.posterior["m"], chains(fit.aestan, "m"))
    np.testing.assert_array_equal(tree.posterior_predictive["y_rep"], chains(fit.aestan, "y_rep"))
    assert tree.posterior_predictive["y_rep"].dtype.kind == "i"
    assert tree.log_likelihood["log_lik"].shape == (4, 1000, 6)
    assert tree.sample_stats["diverging"].dtype == bool


@pytest.mark.parametrize("method", ["sample", "generate_quantities"])
def test_every_keyword_of_cmdstanpy_is_taken_at_its_default(method, model, fit, caplog):
    known = inspect.signature(getattr(cmdstanpy.CmdStanModel, method)).parameters.values()
    given = {one.name: one.default for one in known if one.name != "self"} | {"data": DATA}
    given |= QUICK if method == "sample" else {"previous_fit": fit}
    assert getattr(model, method)(**given).stan_variable("y_rep").shape[1] == 6
    assert not caplog.messages


def test_arguments_reach_the_sampler_and_others_get_one_note(model, folder, caplog, monkeypatch):
    monkeypatch.setattr(messages, "_noted", set())
    options = QUICK | {"thin": 2, "max_treedepth": 7, "adapt_delta": 0.9, "seed": 5}
    unused = {"iter_warmup": 10, "step_size": 0.1, "metric": "dense_e"}
    fits = [model.sample(DATA, output_dir=folder, **options, **unused) for _ in range(2)]
    settings = fits[0].aestan._record.settings
    assert (settings.max_depth, settings.adapt_delta) == (7, 0.9)
    assert fits[0].draws().shape[:2] == (25, 2)
    np.testing.assert_array_equal(fits[0].p, fits[1].p)
    assert [caplog.text.count(f"`{name}`") for name in unused] == [1, 1, 1]
    assert sorted(map(str, folder.glob("*.csv"))) == sorted(fits[0].csv_files + fits[1].csv_files)
    assert len(set(fits[0].csv_files + fits[1].csv_files)) == 4
    others = model.sample(DATA, chain_ids=3, **options)
    assert others.chain_ids == [3, 4]
    assert not np.array_equal(others.p, fits[0].p)


def test_jobs_that_share_a_folder_keep_their_files_and_ids(model, folder):
    firsts = (1, 3, 1, 2)
    jobs = [model.sample(DATA, seed=1, chain_ids=n, time_fmt="day", **QUICK) for n in firsts]
    with ThreadPoolExecutor(len(jobs)) as pool:
        list(pool.map(lambda job: job.save_csvfiles(folder), jobs))
    assert len(list(folder.glob("*.csv"))) == 8
    for first, job in zip(firsts, jobs, strict=True):
        read = cmdstanpy.from_output_files(job.csv_files + job.config_files)
        assert read.chain_ids == [first, first + 1]
        np.testing.assert_array_equal(read.p, job.p)
    files = [file for job in jobs[:2] for file in job.csv_files + job.config_files]
    assert cmdstanpy.from_output_files(files).chain_ids == [1, 2, 3, 4]


def test_jobs_with_random_transformed_data_are_not_pooled_in_silence(write):
    shifted = "transformed data { real m = normal_rng(0, 9); } generated quantities { real x = m; }"
    with pytest.warns(aestan.AestanWarning, match="must not be pooled"):
        CmdStanModel(write(shifted)).sample(seed=1, chain_ids=[1, 3], **QUICK)


def test_a_result_serves_wherever_a_fit_does(model, fit):
    again = aestan.fit(model.stan_file, DATA, like=fit, inits=fit, draws=50, seed=2, quiet=True)
    assert again.complete
    np.testing.assert_array_equal(aestan.generate_quantities(fit).stan_variable("p"), fit.p)
    longer = aestan.resume(model.sample(DATA, seed=1, **QUICK), draws=60, quiet=True)
    assert longer.stan_variable("p").shape == (120,)


def test_a_link_takes_its_includes_from_beside_the_real_file(write, folder):
    write("real x = 1;", "real/part.stan")
    write("real x = 2;", "part.stan")
    real = write("generated quantities {\n#include part.stan\n}", "real/model.stan")
    (folder / "link.stan").symlink_to(real)
    assert "x = 1" in CmdStanModel(folder / "link.stan").code()


@pytest.mark.parametrize("source", ["ours", "a Fit", "CmdStanPy's", "files"])
def test_generated_quantities_follow_the_draws(source, fit, theirs, odds):
    given = {"ours": fit, "a Fit": fit.aestan, "CmdStanPy's": theirs, "files": fit.csv_files}
    new = odds.generate_quantities(data=DATA, previous_fit=given[source])
    assert new.column_names == ("odds", "u")
    np.testing.assert_allclose(new.odds, fit.p / (1 - fit.p))
    np.testing.assert_array_equal(new.stan_variable("m"), fit.m)
    frame = new.draws_pd(inc_sample=True)
    np.testing.assert_array_equal(frame[["m[2,1]", "u"]].T, [fit.m[:, 1, 0], new.u])
    assert set(new.draws_xr(inc_sample=True)) == {"p", "m", "y_rep", "log_lik", "odds", "u"}


def test_generating_repeats_only_with_a_seed(fit, odds):
    u = [odds.generate_quantities(DATA, fit, seed=seed).u for seed in (2, 2, None, None)]
    np.testing.assert_array_equal(u[0], u[1])
    assert not np.array_equal(u[2], u[3])


def test_fixed_param_holds_the_initial_values(model, write):
    held = model.sample(DATA, fixed_param=True, inits={"p": 0.9}, seed=1, show_progress=False)
    np.testing.assert_allclose(held.p, 0.9)
    assert held.y_rep.mean() == pytest.approx(0.9, abs=0.01)
    simulator = CmdStanModel(write("generated quantities { real x = normal_rng(3, 2); }"))
    drawn = simulator.sample(fixed_param=True, seed=1, show_progress=False)
    assert matches(drawn.draws_xr()["x"].values, 3, 2)
    assert list(drawn.summary().index) == ["x"]


def test_a_failed_fit_speaks_through_filtered_warnings_files_and_pickles(model, odds, capsys):
    failed = model.sample(DATA, seed=1, **QUICK | {"iter_sampling": 10})
    assert "FAILED" in capsys.readouterr().err
    assert "no problems detected" not in failed.diagnose()
    assert "--draws" not in failed.diagnose()
    assert "warning" in failed.draws_xr().attrs
    for use in (
        failed.summary,
        lambda: pickle.loads(pickle.dumps(failed)),
        lambda: odds.generate_quantities(DATA, failed.csv_files),
    ):
        use()
        assert "FAILED" in capsys.readouterr().err


def test_a_pickle_outlives_the_temporary_files(model):
    first = model.sample(DATA, seed=1, **QUICK)
    files, p, stored = first.csv_files, first.p.copy(), pickle.dumps(first)
    del first
    assert not Path(files[0]).exists()
    again = pickle.loads(stored)
    np.testing.assert_array_equal(cmdstanpy.from_output_files(Path(again.csv_files[0]).parent).p, p)


def test_the_program_is_read_once_with_its_includes(write, folder):
    write("x ~ normal(5, 0.1);", "far/prior.stan")
    path = write("parameters { real x; }\nmodel {\n#include prior.stan\n}")
    own = CmdStanModel(path, stanc_options={"include-paths": [folder / "far"]})
    path.write_text("parameters { real x; } model { x ~ normal(0, 0.1); }")
    assert own.sample(seed=1, **QUICK).x.mean() == pytest.approx(5, abs=0.1)
    assert own.src_info()["parameters"] == {"x": {"type": "real", "dimensions": 0}}


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"data": {"N": 6}}, RuntimeError, r"\by\b"),
        ({"iter_sampling": -1}, ValueError, "iter_sampling"),
        ({"max_treedepth": 0}, ValueError, "max_treedepth"),
        ({"parallel_chains": 0}, ValueError, "parallel_chains"),
        ({"iter_samplng": 5}, TypeError, "Did you mean `iter_sampling`"),
        ({"chain_ids": [1, 1, 2, 3]}, ValueError, "chain_ids"),
        ({"seed": [1, 2]}, ValueError, "one for each chain"),
        ({"iter_sampling": 5, "draws": 6}, ValueError, "`iter_sampling` and `draws`"),
        ({"time_fmt": "%Y/%m"}, ValueError, "time_fmt"),
    ],
)
def test_errors_have_cmdstanpys_types_and_names(options, kind, words, model):
    with pytest.raises(kind, match=words):
        model.sample(**{"data": DATA} | options)


def test_what_is_lacking_says_what_to_use(model, fit, write):
    for method in ("optimize", "pathfinder", "variational", "laplace_sample", "log_prob"):
        with pytest.raises(NotImplementedError, match=rf"cmdstanpy\.CmdStanModel.*\.{method}"):
            getattr(model, method)(data=DATA)
    with pytest.raises(NotImplementedError, match="external C"):
        CmdStanModel(model.stan_file, user_header="mine.hpp")
    with pytest.raises(AttributeError, match=r"fit\.aestan\.report"):
        fit.report("fit.html")
    with pytest.raises(AttributeError, match="show_console"):
        print(fit.stdout_files)
    with pytest.raises(InputError, match="previous_fit"):
        model.generate_quantities(DATA)
    with pytest.raises(InputError, match="cannot be read"):
        model.generate_quantities(DATA, [write("a,b\n1,2\n", "other.csv")])


def test_each_name_that_cmdstanpy_exports_can_be_imported():
    assert aestan.write_stan_json is cmdstanpy.write_stan_json
    assert [name for name in cmdstanpy.__all__ if not hasattr(aestan, name)] == []
