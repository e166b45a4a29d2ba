"""The export's Stan CSV, as other programs read it. R's readers are tested in r/tests."""

import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import arviz as az
import cmdstanpy
import numpy as np
import pytest
from support import chains, run

import aestan
from aestan.output.export import write_draws

MODEL = """
parameters { vector[2] mu; }
model { mu ~ normal(3, 1); }
generated quantities {
  int count = poisson_rng(4);
  vector[4] odd = [1e10, 5e-324, mu[1] > 3 ? not_a_number() : 0.5, mu[2] > 4 ? 1.0 / 0 : -0.0]';
}
"""

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")


@pytest.fixture(scope="module")
def fit():
    options = {"chains": 2, "draws": 301, "thin": 3, "warmup": 150, "max_depth": 8}
    return aestan.fit(MODEL, seed=1, adapt_delta=0.9, **options)


def tables(files):
    return [str(file) for file in files if file.suffix == ".csv"]


def test_cmdstanpy_gets_every_bit_and_the_settings(fit, folder):
    write_draws(fit._record, folder, "my run")
    found = cmdstanpy.from_output_files(folder)
    np.testing.assert_array_equal(found.draws(), fit.draws())
    assert np.isnan(found.stan_variable("odd")).any()
    assert (found.thin, found.num_draws_sampling, found.metric_type) == (3, 101, "diag_e")
    np.testing.assert_array_equal(found.inv_metric, fit._record.state.walk.inv_metric)


def test_the_header_has_what_the_readers_in_r_ask_for(fit, folder):
    lines = write_draws(fit._record, folder)[0].read_text().splitlines()
    pairs = (line.strip("# ").split(" = ") for line in lines if " = " in line)
    wanted = {"engine": "nuts", "metric": "diag_e", "save_warmup": "0", "num_warmup": "150"}
    assert dict(pairs).items() >= (wanted | {"max_depth": "8", "delta": "0.9"}).items()
    rows = [line.split(",") for line in lines if line[0] not in "#l"]
    assert {row[10] for row in rows} == {"10000000000.0"}
    assert all(row[5].isdigit() for row in rows)  # CmdStanPy 1 takes `divergent__` for an int


def test_a_failure_travels_with_the_draws_and_its_text_misleads_no_reader(fit, folder):
    text = "Elapsed Time: x seconds (Total)\nStep size = 7, Adaptation terminated"
    record = replace(fit._record, verdict=replace(fit._record.verdict, failures=[text]))
    files = write_draws(record, folder)
    verdict = json.loads((folder / "draws_2_config.json").read_text())["aestan"]
    assert (verdict["ok"], verdict["warnings"][0]) == (False, text)
    content = files[0].read_text()
    assert "# Verdict of aestan: FAILED" in content
    for landmark in ("Elapsed Time", "(Total)", "Step size", "Adaptation terminated"):
        assert content.count(landmark) == 1
    np.testing.assert_array_equal(az.from_cmdstan(tables(files)).posterior["mu"], chains(fit, "mu"))


def test_a_program_without_parameters(folder):
    fit = aestan.fit("generated quantities { real x = normal_rng(0, 1); }", draws=20, seed=1)
    write_draws(fit._record, folder)
    found = cmdstanpy.from_output_files(folder)
    np.testing.assert_array_equal(found.stan_variable("x"), fit.stan_variable("x"))
    assert found.num_draws_warmup == 1000  # CmdStanPy 1 refuses none


def test_stansummary_reads_it(fit, folder, cmdstan):
    program, table = Path(os.environ["CMDSTAN"], "bin", "stansummary"), folder / "summary.txt"
    files = tables(write_draws(fit._record, folder))
    subprocess.run([program, "--sig_figs=9", f"--csv_filename={table}", *files], check=True)
    [row] = [line for line in table.read_text().splitlines() if line.startswith('"mu[2]"')]
    assert float(row.split(",")[1]) == pytest.approx(fit.stan_variable("mu[2]").mean())


def test_the_command_takes_include_paths_fixed_parameters_and_chain_ids(write, folder):
    write("real y = x + 50;", "shared/part.stan")
    write("real y = x;", "part.stan")
    model = write(
        "data { int K; } parameters { real x; matrix[K - 1, 3] none; } model { x ~ normal(0, 1); }"
        "generated quantities {\n#include part.stan\n}"
    )
    inputs = model, write('{"K": 1}', "data.json"), "--inits", write('{"x": 7}', "init.json")
    options = "--include-paths=shared", "--fixed-param", "--chains=2", "--draws=5"
    assert run("fit", *inputs, *options, cwd=folder).returncode == 0
    ids = "--chain-ids=8", "--chain-ids=9"
    assert run("export", "fit.nc", "--only-draws", *ids, cwd=folder).returncode == 0
    found = cmdstanpy.from_output_files(folder / "fit-export")
    assert (found.chain_ids, set(found.stan_variable("y"))) == ([8, 9], {57})
    assert found.config.model_extra["aestan"]["shapes"] == {"x": [], "none": [0, 3], "y": []}
