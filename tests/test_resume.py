import shutil
import warnings
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pytest
from support import LINEAR, as_json, chains, linear_problem, matches, run, told

import aestan
from aestan import InputError
from aestan.storage.schema import FORMAT_VERSION

NOISY = LINEAR + "generated quantities { real noise = normal_rng(0, 1); }"
STORED = Path(__file__).parent / "fixtures"


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
@pytest.mark.parametrize("model", [NOISY, NOISY.replace("X * beta", "(beta' * X')'")], ids=range(2))
@pytest.mark.parametrize("method", ["latent", "full", "paper", "ae-hmc"])
def test_adding_draws_keeps_the_old_ones_and_does_not_train(write, folder, model, method):
    data, mean, sd = linear_problem()
    options = {"method": method, "latent": 6, "autoencoder": "pca", "draws": 300, "seed": 1}
    first = aestan.fit(write(model), data, output=folder / "fit.nc", **options)
    with pytest.raises(InputError, match="data from Python"):
        aestan.resume(folder / "fit.nc", draws=1000)
    aestan.resume(folder / "fit.nc", draws=1000, data=data)
    longer = aestan.load(folder / "fit.nc")
    np.testing.assert_array_equal(chains(longer, "beta")[:, :300], chains(first, "beta"))
    assert len(np.unique(chains(longer, "noise"))) == 4000
    assert longer._record.account.seconds["train"] == first._record.account.seconds["train"]
    assert matches(chains(longer, "beta"), mean, sd) != longer.approximate


def test_a_changed_model_or_data_is_refused_and_a_new_layout_is_not(write, folder):
    data = linear_problem()[0]
    output = folder / "fit.nc"
    aestan.fit(write(LINEAR), write(as_json(data), "data.json"), output=output, seed=1)
    with pytest.raises(InputError, match="new total: give 1500"):
        aestan.resume(output, draws=500)
    write(LINEAR.replace("0.5", "0.6"))
    with pytest.raises(InputError, match=r"model\.stan has changed"):
        aestan.resume(output, draws=1100)
    write("// a new comment\n" + LINEAR)
    write(as_json(data | {"y": data["y"] + 1e-9}), "data.json")
    with pytest.raises(InputError, match=r"data\.json has changed"):
        aestan.resume(output, draws=1100)
    write(as_json(data | {"N": 60.0, "note": "x"}).encode("utf-16"), "data.json")
    moved = folder.rename(folder.with_name("moved"))
    assert chains(aestan.resume(moved / "fit.nc", draws=1100), "beta").shape[1] == 1100


@pytest.fixture
def stored(folder):
    return Path(shutil.copytree(STORED, folder / "stored"))


@pytest.mark.parametrize("name", ["format-1.nc", "format-1-killed.nc"])
def test_format_1_resumes(stored, name):
    fit = aestan.resume(stored / name, draws=1000)
    assert fit.method == "latent"
    # Columns 1 and 2 are each observed once with unit noise, as 3 and -3. The others never are.
    assert matches(chains(fit, "beta"), [1.5, -1.5, 0, 0], np.sqrt([0.5, 0.5, 1, 1]))


def test_format_1_resumes_in_a_funnel(stored):
    fit = aestan.resume(stored / "format-1-funnel.nc", draws=2000)
    assert "local scales follow" in str(fit)
    assert matches(chains(fit, "v"), 0, 0.5)
    assert matches(chains(fit, "x"), 0, np.exp(0.25))
    for command in ("report", "export"):
        assert run(command, stored / "format-1-funnel.nc").returncode == 0


@pytest.mark.filterwarnings("ignore:The tails")
def test_format_1_resumes_in_a_coupled_funnel(stored):
    fit = aestan.resume(stored / "format-1-coupled.nc", draws=2000)
    assert "whitened together" in told(fit)
    assert matches(chains(fit, "v"), 0, 3)
    assert matches(chains(fit, "x") / np.exp(chains(fit, "v"))[..., None], 0, 1)
    for command in ("report", "export"):
        assert run(command, stored / "format-1-coupled.nc").returncode == 0


def test_format_1_resumes_on_some_rows(stored):
    fit = aestan.resume(stored / "format-1-rows.nc", draws=2000)
    assert fit._record.stats["mh_accepted"].shape == (4, 2000)
    beta = np.linspace(-2, 8, 2001)
    weights = np.exp(-2 * (beta - 3) ** 2) / (1 + np.exp(np.outer([-5, 2, -6, -7], beta))).prod(0)
    mean = np.average(beta, 0, weights)
    assert matches(chains(fit, "beta"), mean, np.average((beta - mean) ** 2, 0, weights) ** 0.5)
    for command in ("report", "export"):
        assert run(command, stored / "format-1-rows.nc").returncode == 0


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
@pytest.mark.parametrize("kind", ["rotated", "slice", "handed-over", "unplanned", "tanh", "ae-hmc"])
def test_each_plan_of_format_1_resumes_reports_and_exports(stored, kind):
    file = stored / f"format-1-{kind}.nc"
    before = chains(aestan.load(file), "x") if file.exists() else np.zeros((4, 0, 3))
    fit = aestan.resume(file, draws=2000)
    np.testing.assert_array_equal(chains(fit, "x")[:, : before.shape[1]], before)
    assert fit.approximate == (kind in ("tanh", "ae-hmc"))
    if fit.approximate:  # a decoder that the migration had changed would leave the old surface
        new = chains(fit, "x")[:, before.shape[1] :]
        assert (np.abs(before.mean((0, 1)) - new.mean((0, 1))) < 2 * new.std((0, 1))).all()
    else:
        assert matches(chains(fit, "x"), [0, 0, 2], [1, 1.01**0.5, 3])
    for command in ("report", "export"):
        assert run(command, file).returncode == 0


def test_format_1_without_parameters_resumes(stored):
    assert matches(chains(aestan.resume(stored / "format-1-nothing.nc", draws=500), "x"), 2, 3)


def test_format_1_opens_whole(stored):
    fit = aestan.load(stored / "format-1.nc")
    tree = az.from_netcdf(stored / "format-1.nc")
    np.testing.assert_array_equal(tree.posterior["beta"].sel(term="b"), chains(fit, "beta")[..., 1])
    np.testing.assert_array_equal(tree.posterior_predictive["y"], chains(fit, "y_rep"))
    assert chains(fit, "beta").shape == (4, 100, 4)
    with warnings.catch_warnings(action="ignore"):
        fit.save(stored / "again.nc")
    assert repr(aestan.load(stored / "again.nc")).replace("again", "format-1") == repr(fit)
    for command in ("report", "export"):
        assert run(command, stored / "format-1.nc").returncode == 0


def test_format_2_resumes_reports_and_exports(stored):
    file = stored / "format-2.nc"
    before = chains(aestan.load(file), "tau")
    fit = aestan.resume(file, draws=1000)
    np.testing.assert_array_equal(chains(fit, "tau")[:, :10], before)
    y, tau = np.linspace(0, 160, 160), np.linspace(0.6, 1.6, 501)
    variances, turn = np.linalg.eigh(np.tri(160) @ np.tri(160).T)
    variances = np.outer(tau**2, variances) + 0.09
    evidence = -((y @ turn) ** 2 / variances + np.log(variances)).sum(axis=1) / 2
    weights = np.exp(evidence - np.log(tau) ** 2 / 0.18) / tau
    mean = np.average(tau, 0, weights)
    assert matches(chains(fit, "tau"), mean, np.average((tau - mean) ** 2, 0, weights) ** 0.5)
    for command in ("report", "export"):
        assert run(command, file).returncode == 0


def test_format_2_keeps_its_labels_thinning_and_hidden_parameters(stored):
    fit = aestan.resume(stored / "format-2-labelled.nc", draws=3000)
    assert list(fit.stan_variables()) == ["y_rep"]
    assert str(fit.to_arviz().posterior["day"].values[1]).startswith("2024-02-29")
    beta = aestan.generate_quantities(fit, vars="beta").to_arviz().posterior["beta"]
    assert beta.shape == (4, 1000, 4)
    assert beta.coords["rank"].values.tolist() == [1, 2, 1, 2]
    assert matches(beta.values, [1.5, -1.5, 0, 0], np.sqrt([0.5, 0.5, 1, 1]))


def moments_of_tau():
    """The mean and SD in groups.stan, by quadrature."""
    tau = np.linspace(0.05, 3, 600)
    weights = np.exp(-2 * np.log(tau) ** 2 - 45 / (1 + tau**2) - 20 * np.log1p(tau**2)) / tau
    mean = np.average(tau, 0, weights)
    return mean, np.average((tau - mean) ** 2, 0, weights) ** 0.5


def test_a_stored_fit_of_either_engine_is_extended(stored, engine):
    file = stored / {"embedded": "format-4.nc", "cmdstan": "format-3-cmdstan.nc"}[engine]
    before = chains(aestan.load(file), "tau")
    fit = aestan.resume(file, draws=2000)
    assert fit._record.account.engine == engine
    np.testing.assert_array_equal(chains(fit, "tau")[:, :20], before)
    assert matches(chains(fit, "tau"), *moments_of_tau())


def test_format_3_resumes_from_a_stop_in_the_general_layer(stored):
    file = stored / "format-3-stopped.nc"
    before = chains(aestan.load(file), "tau")
    fit = aestan.resume(file)
    assert "the effects follow" in told(fit)
    np.testing.assert_allclose(chains(fit, "tau")[:, :5], before, rtol=1e-8)
    assert matches(chains(fit, "tau"), *moments_of_tau())
    for command in ("report", "export"):
        assert run(command, file).returncode == 0


@pytest.mark.parametrize("command", ["summary", "report", "export", "resume"])
def test_a_newer_format_is_refused(stored, command):
    with h5py.File(stored / "format-1.nc", "r+") as file:
        file.attrs["aestan_format_version"] = FORMAT_VERSION + 1
    done = run(command, stored / "format-1.nc")
    assert done.returncode == 2
    assert "Upgrade aestan" in done.stderr
