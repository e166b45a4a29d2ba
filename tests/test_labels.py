"""Labels never cost a fit, and users' text stays text wherever it is written."""

import datetime
import json
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from support import chains, loaded, told

import aestan
from aestan import AestanWarning, InputError
from aestan.output.layout import Labels, lay_out
from aestan.output.result import Fit
from aestan.storage.record import Layout

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

MODEL = """
data { array[3] vector[2] y; vector[0] none; }
parameters { vector[2] mu; }
model { y ~ multi_normal(mu, identity_matrix(2)); }
generated quantities {
  vector[3] log_lik;
  for (n in 1:3) log_lik[n] = multi_normal_lpdf(y[n] | mu, identity_matrix(2));
  real total = sum(log_lik);
}"""
DATA = {"y": [[1, 2], [0, 1], [2, 2]]}
OPTIONS = {"seed": 1, "draws": 20, "cores": 1, "quiet": True}


def on_mu(labels):
    return {"dims": {"mu": ["side"]}, "coords": {"side": labels}}


def levels(*names):
    return on_mu(pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=names))


@pytest.fixture(scope="module")
def problem():
    return loaded(MODEL, DATA)[0]


@pytest.fixture(scope="module")
def record():
    return aestan.fit(MODEL, DATA, **OPTIONS)._record


def relabelled(record, layout, observed=None):
    verdict = replace(record.verdict, warnings=[])
    return Fit(replace(record, layout=layout, observed=observed or {}, verdict=verdict), None)


def both_trees(fit, folder):
    fit.save(folder / "fit.nc")
    np.testing.assert_array_equal(aestan.load(folder / "fit.nc").draws(), fit.draws())
    return fit.to_arviz(), az.from_netcdf(folder / "fit.nc")


def test_one_log_likelihood_for_each_pair_takes_the_first_of_their_dims(folder):
    labels = {"log_likelihood": {"y": "log_lik"}, "dims": {"y": ["case", "side"]}}
    fit = aestan.fit(MODEL, DATA, observed_data="y", **labels, **OPTIONS)
    for tree in both_trees(fit, folder):
        assert tree.log_likelihood["y"].dims == ("chain", "draw", "case")
        np.testing.assert_array_equal(tree.log_likelihood["y"], chains(fit, "log_lik"))


@pytest.mark.parametrize(
    "labels",
    [
        {"log_likelihood": {"mu": "log_lik"}, "dims": {"mu": ["side"]}},
        {"log_likelihood": {"mu": "total"}, "dims": {"mu": ["side"]}},
        {"dims": {"log_lik": ["log_lik"]}},
        {"dims": {"mu": ["a b\né"]}, "observed_data": ["y", "none"]},
        {"coords": {"draw": pd.date_range("2024", periods=2), (1, 2): [datetime.date.min]}},
        on_mu(np.array([1, 2], np.longdouble)),
        on_mu(["é".encode(), b""]),
        on_mu(pd.Series([(1, 2), None])),
        on_mu([datetime.date(2024, 1, 1), pd.NaT]),
        levels("school year", "total"),
    ],
    ids=range(10),
)
def test_odd_labels_are_stored(problem, record, folder, labels):
    fit = relabelled(record, *lay_out(problem, Labels(**labels), []))
    for tree in both_trees(fit, folder):
        np.testing.assert_array_equal(tree.posterior["mu"], chains(fit, "mu"))
        np.testing.assert_array_equal(tree.posterior["draw"], np.arange(20))
        assert all(own.dims[:2] == ("chain", "draw") for own in tree.posterior.data_vars.values())
    assert not fit._record.verdict.warnings


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        *(({"log_likelihood": {n: "log_lik"}}, "cannot use") for n in ("draw", "a/b", ".", "", 1)),
        ({"log_likelihood": {"n": "log_lik"}, "dims": {"log_lik": ["n"]}}, "a dimension and a"),
        ({"log_likelihood": {"a_dim_0": "total", "a": "log_lik"}}, "a dimension and a"),
        ({"log_likelihood": "total", "posterior_predictive": "total"}, "already"),
        ({"dims": {"mu": ["log_lik_dim_0"]}}, "3 values along 'log_lik_dim_0'"),
        ({"dims": {"mu": ["a\0"]}}, "cannot use"),
        ({"dims": {"mu": 2}}, "a list of names"),
        ({"dims": ["mu"]}, "a dictionary"),
        (on_mu(["a\0b", "c"]), "not valid text"),
        (on_mu(["\udce9", "c"]), "not valid text"),
        (on_mu([b"\xe9", b"c"]), "cannot be stored"),
        (levels("a", "a"), "two levels"),
        (levels("a", "side"), "cannot have the name"),
    ],
)
def test_impossible_labels_are_refused_before_sampling(problem, labels, words):
    with pytest.raises(InputError, match=words):
        lay_out(problem, Labels(**labels), [])


@pytest.mark.parametrize(
    "layout",
    [Layout(dims={"mu": ["a", "b"]}), Layout(dims={"mu": ["a"]}, coords={"a": ["\0 ", ""]})],
)
def test_labels_that_fail_late_leave_the_draws_and_a_warning(record, folder, monkeypatch, layout):
    monkeypatch.setattr("aestan.pipeline.fitting.lay_out", lambda *_: (layout, {}))
    with pytest.warns(AestanWarning, match="labels could not be kept"):
        aestan.fit(MODEL, DATA, output=folder / "fit.nc", **OPTIONS)
    stored = aestan.load(folder / "fit.nc")
    assert "labels could not be kept" in stored.warnings[-1]
    np.testing.assert_array_equal(stored.to_arviz().posterior["mu"], record.variables["mu"])


def test_converting_does_without_labels_that_fail(record):
    with pytest.warns(AestanWarning, match="labels could not be kept"):
        tree = relabelled(record, Layout(dims={"mu": ["a", "b"]})).to_arviz()
    np.testing.assert_array_equal(tree.posterior["mu"], record.variables["mu"])


def test_generate_leaves_behind_labels_that_clash_with_a_new_variable(record, folder):
    fit = relabelled(record, Layout(dims={"mu": ["side"]}))
    new = aestan.generate_quantities(fit, MODEL.replace("total", "side"), DATA, cores=1)
    assert "were not carried over" in told(new)
    for tree in both_trees(new, folder):
        np.testing.assert_allclose(tree.posterior["side"], record.variables["total"])


def test_users_text_stays_in_its_comment_and_its_cell(record, folder):
    text = "a\nb\rc\u2028d\x85e = 1, */ <i>\udce9\0"
    label = "seconds\n(Total)"  # ArviZ would read a time from such a comment
    fit = relabelled(record, Layout(dims={"mu": ["side"]}, coords={"side": [label, "<i>"]}))
    fit._record.verdict.warnings.append(f"mu[1] and {text}")
    fit = Fit(fit._record.at(plan=replace(record.plan, autoencoder=None)), None)
    files = fit.export(folder)
    lines = (folder / "draws_1.csv").read_text(encoding="utf-8").splitlines()
    assert len([line for line in lines if not line.startswith("#")]) == 1 + 20
    assert any(line.startswith("# Warning: mu[1] and a b c d e") for line in lines)
    tree = az.from_cmdstan([str(file) for file in files if file.suffix == ".csv"])
    np.testing.assert_array_equal(tree.posterior["mu"], chains(fit, "mu"))
    assert all(json.loads(file.read_text()) for file in files if file.suffix == ".json")
    assert "<i>" not in (folder / "latent.stan").read_text()
    fit.report(folder / "fit.html")
    page = (folder / "fit.html").read_text(encoding="utf-8")
    assert "<i>" not in page
    assert "<th>mu[seconds (Total)]</th>" in page
    np.testing.assert_array_equal(fit.stan_variable(f"mu[{label}]"), fit.stan_variable("mu[1]"))
