import json
import re
import subprocess
import sys

import arviz as az
import pytest
from support import LINEAR, LOGISTIC, as_json, digits, linear_problem, run

import aestan


@pytest.fixture
def files(write):
    return write(LINEAR), write(as_json(linear_problem()[0]), "data.json")


def test_fit_then_summary(files, folder):
    done = run("fit", *files, "--latent", 5, "--seed", 1, cwd=folder)
    assert done.returncode == 0
    assert all(re.match(r" *\d+:\d\d  ", line) for line in done.stderr.splitlines())  # progress
    for word in ("Method", "Latent size  5", "Keras", "beta[1]", "R-hat", "ESS", "Time"):
        assert word in done.stdout
    assert az.from_netcdf(folder / "fit.nc").posterior["beta"].shape == (4, 1000, 30)
    assert sorted(path.name for path in folder.iterdir()) == ["data.json", "fit.nc", "model.stan"]
    shown = run("summary", folder / "fit.nc")
    assert "beta[20]" in shown.stdout
    assert "10 more" in shown.stdout
    assert run("fit", *files, "--quiet", cwd=folder).stdout == ""
    assert aestan.load(folder / "fit-2.nc").ok


def test_paper_says_that_it_is_approximate_on_screen_and_in_the_file(files, folder):
    done = run("fit", *files, "--method", "paper", "--autoencoder", "pca", "--quiet", cwd=folder)
    assert done.returncode == 0
    assert "approximate" in done.stderr
    attributes = az.from_netcdf(folder / "fit.nc").posterior.attrs
    assert attributes["approximate"] == 1
    assert "too narrow" in attributes["warning"]


def test_a_failed_check_is_status_3_with_the_draws_saved(write, folder):
    data = write(as_json(digits()), "data.json")
    done = run(
        "fit", LOGISTIC, data, *("--method=latent", "--latent=2", "--autoencoder=pca"), cwd=folder
    )
    assert done.returncode == 3
    assert "Raise --latent, or use --method auto" in done.stderr
    assert run("summary", folder / "fit.nc").returncode == 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit gone.stan", "gone.stan: No such file"),
        ("fit model.stan", "lacks N, D, X, y"),
        ("fit data.json model.stan", "data.json, line 1"),
        ("fit model.stan data.json --latent 0", "--latent is 0"),
        ("fit model.stan data.json --latent half", "--latent is 'half'"),
        ("fit model.stan data.json --adapt-delta 1", "--adapt-delta"),
        ("fit model.stan data.json --method best", "'best' is not one of"),
        ("fit model.stan data.json --inits data.json", "names no parameter"),
        ("fit model.stan data.json --log-likelihood ll", "'ll'"),
        ("fit model.stan data.json --engine cmdstan", "CmdStan was not found"),
        ("fit model.stan data.json --output gone/fit.nc", "Cannot write gone/fit.nc"),
        ("fit model.stan data.json --output data.json", "one of the inputs"),
        ("fit model.stan data.json --output .", "it is a folder"),
        ("summary fit.nc", "not a fit"),
        ("resume gone.nc", "gone.nc"),
    ],
)
def test_bad_input_is_status_2_and_changes_nothing(files, write, folder, arguments, words):
    write("earlier", "fit.nc")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = run(*arguments.split(), cwd=folder)
    assert (done.returncode, done.stdout) == (2, "")
    assert words in done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(("method", "status"), [("auto", 0), ("paper", 3)])
def test_compare(files, write, method, status):
    noisy = write(LINEAR.replace("parameters {", 'transformed data { print("hi"); } parameters {'))
    options = ("--method", method, "--autoencoder", "pca", "--seed", 1, "--json")
    done = run(
        "compare", noisy, write(as_json(linear_problem(columns=6)[0]), "data.json"), *options
    )
    assert done.returncode == status
    told = json.loads(done.stdout)
    assert told["agrees"] == (status == 0)
    assert told["speedup"] == told["aestan"]["ess_per_second"] / told["stan"]["ess_per_second"]


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import aestan.cli.commands", {"numpy", "stanli"}),
        (
            "import aestan, sys; aestan.fit(*sys.argv[1:], latent=5, autoencoder='pca')",
            {"keras", "jax", "arviz", "pandas"},
        ),
    ],
)
def test_slow_imports_wait_until_they_are_needed(files, code, absent):
    listing = f"{code}; import sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", listing, *files], text=True).split()
    assert not absent & set(modules)
