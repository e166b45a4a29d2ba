"""Control over a run, the forms that inputs may take, and what the user is told."""

import datetime
import resource
import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import LINEAR, ROOT, as_json, chains, linear_problem, matches, run, told, wait_for

import aestan
from aestan import InputError
from aestan.common import limits
from aestan.common.errors import AestanError
from aestan.engines.processes import _kill_tree
from aestan.output.estimates import rounded

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

SCHOOLS = ROOT / "examples" / "schools.stan"
DATA = {"J": 3, "y": [2.0, 8, -3], "sigma": [5, 10, 6]}
NORMAL = "parameters { vector[3] x; } model { x ~ normal(1.7e9, [1, 2, 3]'); }"


def fitted(data=DATA, **options):
    return aestan.fit(SCHOOLS, data, **{"seed": 1, "draws": 400} | options)


def test_one_core_gives_the_same_draws():
    np.testing.assert_array_equal(fitted(cores=1).draws(), fitted().draws())
    with pytest.raises(InputError, match="`cores` is 0"):
        fitted(cores=0)


def test_thin_counts_as_in_stan_and_resumes():
    model = "parameters { real x; } model { x ~ normal(3, 2); }"
    fit = aestan.fit(model, seed=1, draws=1000, thin=3)
    assert chains(fit, "x").shape == (4, 334)
    longer = aestan.resume(fit, draws=3000)
    np.testing.assert_array_equal(chains(longer, "x")[:, :334], chains(fit, "x"))
    assert chains(longer, "x").shape == (4, 1000)
    assert matches(chains(longer, "x"), 3, 2)
    unthinned = aestan.fit(model, seed=1)._record.verdict.ess_bulk
    assert longer._record.verdict.ess_bulk > 1.5 * unthinned


def test_chosen_variables_survive_resume_and_generate(folder):
    whole, fit = fitted(), fitted(vars="theta", output=folder / "fit.nc")
    assert list(az.from_netcdf(folder / "fit.nc").posterior) == ["theta"]
    assert list(aestan.resume(fit, draws=500).stan_variables()) == ["theta"]
    assert "log_lik" not in aestan.load(folder / "fit.nc")._record.variables
    generated = aestan.generate_quantities(fit, vars="log_lik")
    np.testing.assert_allclose(chains(generated, "log_lik"), chains(whole, "log_lik"))
    assert list(aestan.generate_quantities(fit, vars="mu").stan_variables()) == ["mu"]
    with pytest.raises(InputError, match="`vars` names 'beta'"):
        fitted(vars=["beta"])


def test_resume_leaves_another_fits_file_alone(folder):
    fit = fitted(output=folder / "fit.nc")
    other = fitted(output=folder / "fit.nc", seed=2)
    assert aestan.resume(fit, draws=500).draws().shape[0] == 500
    np.testing.assert_array_equal(aestan.load(folder / "fit.nc").draws(), other.draws())


def test_log_lik_reaches_loo_and_stays_in_the_posterior(folder):
    fit = fitted(output=folder / "fit.nc")
    for tree in (fit.to_arviz(), az.from_netcdf(folder / "fit.nc")):
        assert az.loo(tree, pointwise=True).pareto_k.shape == (3,)
        assert "log_lik" in tree.posterior


def test_draws_are_laid_out_as_cmdstanpys():
    fit = fitted()
    table = fit.draws_pd().iloc[:, 3:]
    assert fit.column_names == tuple(table.columns)
    np.testing.assert_array_equal(fit.draws(concat_chains=True), table.astype(float))
    np.testing.assert_array_equal(fit.draws()[:, 1], table[400:800].astype(float))


FRAME = pd.DataFrame({"y": DATA["y"], "sigma": DATA["sigma"], "name": list("abc")})


@pytest.mark.parametrize(
    "data", [FRAME, [FRAME, {"J": 3}], {"J": 3, "schools": FRAME}, {"J": 3, **FRAME}], ids=range(4)
)
def test_a_data_frame_gives_its_columns(data):
    np.testing.assert_array_equal(fitted(data).draws(), fitted().draws())


def test_a_name_from_two_sources_is_refused():
    with pytest.raises(InputError, match="gives y twice"):
        fitted([FRAME, DATA])


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2024-02-28", periods=3),
        [datetime.date(2024, 2, day) for day in (1, 2, 3)],
        pd.date_range("2024-02-28 10:30", periods=3, freq="250ms", tz="UTC"),
        pd.to_timedelta([1, 2, 3], "D"),
        pd.Categorical([3, 1, 2]),
        [1.5, 2, 3],
    ],
    ids=range(6),
)
def test_coords_keep_their_type(folder, labels):
    fitted(coords={"when": labels}, dims={"theta": ["when"]}, output=folder / "fit.nc")
    expected = pd.Series(list(labels))
    expected = (
        pd.to_datetime(expected, utc=True).dt.tz_localize(None)
        if hasattr(labels[0], "year")
        else expected
    )
    for tree in (aestan.load(folder / "fit.nc").to_arviz(), az.from_netcdf(folder / "fit.nc")):
        np.testing.assert_array_equal(tree.posterior["when"], expected)
        assert tree.posterior["when"].dtype.kind == expected.dtype.kind


def test_a_multiindex_and_labels_everywhere(folder):
    index = pd.MultiIndex.from_tuples([("N", 1), ("N", 2), ("S", 1)], names=["area", "rank"])
    fit = fitted(coords={"school": index}, dims={"theta": ["school"]}, output=folder / "fit.nc")
    for tree in (fit.to_arviz(), az.from_netcdf(folder / "fit.nc")):
        assert tree.posterior["theta"].coords["rank"].values.tolist() == [1, 2, 1]
    np.testing.assert_array_equal(fit.stan_variable("theta[S 1]"), fit.stan_variable("theta")[:, 2])
    shown = run("summary", folder / "fit.nc", "--var", "theta[2]").stdout.partition("\n\n")[2]
    assert [line.partition("]")[0] for line in shown.splitlines()[1:]] == ["theta[N 2"]
    assert "theta[N 1] to theta[S 1]" in run("summary", folder / "fit.nc", "--var=theta[4]").stderr
    fit.report(folder / "fit.html")
    assert ">S 1</text>" in (folder / "fit.html").read_text()


def test_the_summary_fits_the_screen_and_shows_the_spread():
    shown = str(aestan.fit(NORMAL, seed=1, inits={"x": [1.7e9] * 3}))
    assert max(map(len, shown.splitlines())) <= 80
    _, mean, sd, low, high, *_ = shown.splitlines()[-1].split()
    assert float(sd) == pytest.approx(3, abs=0.3)
    assert float(high) - float(low) == pytest.approx(9.9, abs=1)
    assert float(mean) == pytest.approx(1.7e9, abs=0.5)


@given(st.floats(-1e12, 1e12), st.floats(-30, 30))
def test_rounding_keeps_two_digits_of_the_spread(ratio, power):
    spread = 10**power
    assert abs(float(rounded(ratio * spread, spread)) - ratio * spread) <= 0.051 * spread


def test_code_as_a_string_has_lines_in_its_errors():
    with pytest.raises(InputError, match="the Stan code, line 2"):
        aestan.fit("parameters { real x; }\nmodel { y ~ normal(0, 1); }")
    with pytest.raises(InputError, match="No such file"):
        aestan.fit("models/{name}.stan")


def test_nan_in_the_data_is_named_first():
    with pytest.raises(InputError, match=r"^The data has NaN or infinity in y\."):
        fitted(DATA | {"y": [1, np.nan, 2]})


def test_ctrl_c_before_any_draws_names_the_checkpoint(folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("aestan.pipeline.stages.learned", interrupt)
        with pytest.raises(KeyboardInterrupt, match=r"saved in .*fit\.nc\.partial"):
            fitted(output=folder / "fit.nc")
    assert aestan.resume(folder / "fit.nc", data=DATA).complete


def test_a_killed_run_says_how_many_draws_wait(folder):
    (folder / "fit.nc.partial").write_bytes(
        (ROOT / "tests/fixtures/format-1-killed.nc.partial").read_bytes()
    )
    with pytest.raises(InputError, match=r"\d+ of \d+ draws per chain waiting"):
        aestan.load(folder / "fit.nc")


def test_the_size_check_sees_ulimit(write, folder):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (8 * 2**30,) * 2)

    files = SCHOOLS, write(as_json(DATA), "data.json")
    done = run("fit", *files, "--draws", 2 * 10**6, cwd=folder, preexec_fn=limit)
    assert done.returncode == 2
    assert "over this process's limit" in done.stderr


def test_a_batch_jobs_limit_is_found_up_the_tree(write, folder):
    write("max", "jobs/7/step/memory.max")
    write("12345", "jobs/7/memory.max")
    assert list(limits._container_limits(write("0::/jobs/7/step", "cgroup"), folder)) == [12345]


def test_a_file_that_cannot_be_replaced_is_saved_beside(folder, monkeypatch):
    fit, replace = fitted(), type(folder).replace

    def as_on_windows(source, target):
        if target.name == "fit.nc":
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(type(folder), "replace", as_on_windows)
    with pytest.raises(AestanError, match="draws are saved in"):
        fit.save(folder / "fit.nc")
    [rescued] = folder.iterdir()
    np.testing.assert_array_equal(aestan.load(rescued).draws(), fit.draws())


def test_without_process_groups_a_grandchild_is_killed_too():
    sleeper = "import subprocess; subprocess.run(['sleep', '60'])"
    with subprocess.Popen([sys.executable, "-c", sleeper]) as parent:
        [child] = wait_for(psutil.Process(parent.pid).children)
        _kill_tree(parent.pid)
    assert wait_for(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)


def test_plain_stan_on_request_learns_nothing_and_resumes(folder):
    data, mean, sd = linear_problem(columns=4)
    fit = aestan.fit(LINEAR, data, method="stan", seed=1, draws=500, output=folder / "fit.nc")
    assert fit.method == "stan"
    assert fit._record.program == fit._record.source
    assert "pre-sample" not in fit._record.account.seconds
    assert matches(chains(aestan.resume(fit, draws=1000), "beta"), mean, sd)
    assert "takes nothing" in told(aestan.fit(LINEAR, data, method="stan", like=fit, draws=50))
    with pytest.raises(aestan.InputError, match="no `latent`"):
        aestan.fit(LINEAR, data, method="stan", latent=2)
