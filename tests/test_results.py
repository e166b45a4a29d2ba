"""The result in Python and ArviZ, the report, and the export."""

import os
import re
import shutil
import subprocess

import arviz as az
import numpy as np
import pytest
import stanli
from support import LINEAR, ROOT, as_json, chains, linear_problem, matches, run

import aestan
from aestan import InputError
from aestan.output.export import write_export

SCHOOLS = ROOT / "examples" / "schools.stan"
DATA = {"J": 3, "y": [2.0, 8, -3], "sigma": [5, 10, 6]}
SHAPES = """parameters { array[2] matrix[2, 3] m; real chain; real m_dim_0; }
model {
  for (i in 1:2) for (j in 1:2) for (k in 1:3) m[i, j, k] ~ normal(100 * i + 10 * j + k, 0.1);
  chain ~ normal(m_dim_0, 0.1); m_dim_0 ~ normal(7, 1);
}"""
MEANS = 100 * np.arange(1, 3)[:, None, None] + 10 * np.arange(1, 3)[:, None] + np.arange(1, 4)
MARKUP = "<img src=x onerror=\"document.title='hit'\"></pre><script>document.title='hit'</script>"

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")


def from_csv(folder):
    import cmdstanpy

    return cmdstanpy.from_output_files(folder)


def test_index_order_and_clashing_names_everywhere(write, folder):
    fit = aestan.fit(write(SHAPES), seed=1, output=folder / "fit.nc")
    assert matches(chains(fit, "m"), MEANS, 0.1)
    assert fit.summary().loc["m[2,1,3]", "Mean"] == pytest.approx(213, abs=0.1)
    assert fit.draws_pd()["m[1,2,3]"].mean() == pytest.approx(123, abs=0.1)
    assert "stored as chain_" in str(fit)
    for tree in (fit.to_arviz(), az.from_netcdf(folder / "fit.nc")):
        np.testing.assert_array_equal(tree.posterior["m"], chains(fit, "m"))
        np.testing.assert_array_equal(tree.posterior["chain_"], chains(fit, "chain"))
        assert tree.sample_stats["diverging"].dtype == bool
    write_export(fit._record, folder / "export")
    read_back = from_csv(folder / "export")
    np.testing.assert_array_equal(read_back.stan_variable("m"), fit.stan_variable("m"))
    np.testing.assert_allclose(read_back.step_size, fit._record.stats["step_size"].mean(axis=1))
    assert read_back.draws_pd().columns[:10].tolist() == fit.draws_pd().columns[:10].tolist()


def test_groups_and_labels(folder):
    labels = {"coords": {"school": ["é", "b", "c"]}, "dims": {"theta": ["school"], "y": ["school"]}}
    groups = {"log_likelihood": "log_lik", "posterior_predictive": "y_rep", "observed_data": "y"}
    fit = aestan.fit(SCHOOLS, DATA, seed=1, output=folder / "fit.nc", **labels, **groups)
    for tree in (az.from_netcdf(folder / "fit.nc"), aestan.load(folder / "fit.nc").to_arviz()):
        assert "log_lik" not in tree.posterior
        assert tree.observed_data["y"].sel(school="é") == 2
        assert tree.posterior_predictive["y"].dims == ("chain", "draw", "school")
        np.testing.assert_array_equal(tree.log_likelihood["y"], chains(fit, "log_lik"))
        assert "theta[é]" in az.summary(tree).index


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dims": {"theta": ["school"]}, "coords": {"school": [1, 2]}}, "3 values along 'school'"),
        ({"dims": {"theta": ["a", "b"]}}, "one distinct name per axis"),
        ({"dims": {"theta": ["chain"]}}, "cannot use"),
        ({"observed_data": "z"}, "no array in the data"),
    ],
)
def test_bad_labels_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        aestan.fit(SCHOOLS, DATA, **options)


@pytest.fixture
def marked_up(write):
    model = write(f"// {MARKUP}\n{LINEAR}", "<b>&model.stan")
    return aestan.fit(model, linear_problem()[0], latent=5, seed=1)


def test_the_report_in_a_browser(marked_up, folder):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not installed")
    marked_up.save(folder / "fit.nc")
    assert run("report", folder / "fit.nc").returncode == 0
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [f"--user-data-dir={folder / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = [browser, *flags, "--dump-dom", (folder / "fit.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>aestan: &lt;b&gt;&amp;model.stan</title>" in page
    assert not re.search("<(img|script|b)[ >]", page)
    assert "&lt;script&gt;" in page
    assert re.findall("<h[12]>(.*?)<", page)[0].startswith("Passed")
    assert re.findall("<h2>(\\w+)", page) == ["The", "Diagnostics", "Method"]
    assert all(f">{mark}</text>" in page for mark in ("warns", "fails", "chosen", "kept"))


def test_the_notebook_view_escapes_too(marked_up):
    marked_up._record.account.notes.append(MARKUP)
    assert "Passed" in marked_up._repr_html_()
    assert "<script>" not in marked_up._repr_html_()


def test_the_report_names_what_loads_and_stays_small_at_10000_parameters(write, folder, unprobed):
    model = write("""parameters { real<lower=0> s; matrix[100, 100] m; }
    model { s ~ gamma(9, 3); to_vector(m) ~ std_normal(); m[3, 70] ~ normal(m[9, 2], 0.05); }""")
    aestan.fit(model, draws=60, seed=1).report(folder / "fit.html")
    page = (folder / "fit.html").read_text(encoding="utf-8")
    assert len(page.encode()) < 5e6
    first = page.partition("z[1]")[2].partition("</tr>")[0]
    assert set(re.findall("<code>(.*?)</code>", first)[:2]) == {"m[3,70]", "m[9,2]"}


EXPORTS = {
    "folded slice": (LINEAR, {"method": "latent", "latent": 6}),
    "folded whole": (LINEAR, {"method": "full", "latent": 6}),
    "rotation": (LINEAR.replace("X * beta", "(beta' * X')'"), {"method": "full"}),
    "tanh": (LINEAR, {"method": "paper", "latent": 2, "autoencoder": "tanh"}),
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_the_exported_program_runs_alone_and_its_header_is_true(write, folder, engine, kind):
    model, options = EXPORTS[kind]
    data, mean, sd = linear_problem()
    data_file = write(as_json(data), "data.json")
    model = write(model + "generated quantities { real first = beta[1]; }")
    fit = aestan.fit(model, data, seed=1, engine="embedded", **{"autoencoder": "pca"} | options)
    write_export(fit._record, folder / "export")
    program = folder / "export" / "latent.stan"
    if engine == "cmdstan":
        import cmdstanpy

        alone = cmdstanpy.CmdStanModel(stan_file=program).sample(
            data_file, seed=1, show_progress=False
        )
        beta = alone.stan_variable("beta").reshape(4, 1000, -1)
    else:
        beta = stanli.Model(stan_file=program, data=data_file).sample(refresh=0).draws("beta")
    header = " ".join(program.read_text().partition("data {")[0].replace("//", "").split())
    is_slice = "it is the slice, not the posterior" in header
    assert is_slice == (options["method"] != "full")
    assert matches(beta, mean, sd) != is_slice


def test_the_exported_keras_model_is_the_autoencoder(marked_up, folder, monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "jax")
    write_export(marked_up._record, folder)
    import keras

    encoder, decoder = keras.saving.load_model(folder / "autoencoder.keras").layers
    z = np.random.default_rng(0).normal(size=(3, 5))
    np.testing.assert_allclose(decoder(z), marked_up._record.plan.autoencoder.decode(z), atol=1e-4)
    np.testing.assert_allclose(encoder(decoder(z)), z, atol=0.01)


def test_a_fit_without_parameters_has_every_output(write, folder):
    model = write("generated quantities { int k = poisson_rng(3); }")
    fit = aestan.fit(model, seed=1, output=folder / "fit.nc")
    for command in ("summary", "report", "export"):
        assert run(command, folder / "fit.nc").returncode == 0
    np.testing.assert_array_equal(
        from_csv(folder / "fit-export").stan_variable("k"), fit.stan_variable("k")
    )
