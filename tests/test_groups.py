"""ArviZ's groups, chosen after the run."""

import numpy as np
import pytest
from support import ROOT, as_json, chains

import aestan
from aestan import InputError

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

MODEL = """
data { int N; vector[N] x, y; int is_prior; }
parameters { real b; }
model { b ~ normal(0, 5); if (!is_prior) y ~ normal(b * x, 1); }
generated quantities {
  real prior_b = normal_rng(0, 5);
  array[N] real y_rep = normal_rng(b * x, 1), y_prior = normal_rng(prior_b * x, 1);
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | b * x[n], 1);
}"""
DATA = {"N": 3, "x": [1.0, 2, 3], "y": [2.0, 4, 7], "is_prior": 0}
NEW = DATA | {"N": 2, "x": [10.0, 20], "y": [0.0, 0]}
OPTIONS = {"seed": 1, "draws": 100, "cores": 1, "quiet": True}
LABELS = {"coords": {"case": list("abc")}, "dims": {"y": ["case"]}}


@pytest.fixture(scope="module")
def fit():
    return aestan.fit(MODEL, DATA, **OPTIONS)


def test_variables_move_to_their_groups_and_the_fit_stays(fit):
    tree = fit.to_arviz(
        posterior_predictive="y_rep",
        log_likelihood="log_lik",
        prior={"b": "prior_b"},
        prior_predictive="y_prior",
        observed_data="y",
        constant_data=["x", "N"],
        **LABELS,
    )
    assert list(tree.posterior.data_vars) == ["b"]
    np.testing.assert_array_equal(tree.prior["b"], chains(fit, "prior_b"))
    moved = {"posterior_predictive": "y_rep", "log_likelihood": "log_lik"}
    for group, name in (moved | {"prior_predictive": "y_prior"}).items():
        np.testing.assert_array_equal(tree[group]["y"].sel(case="b"), chains(fit, name)[..., 1])
    assert tree.observed_data["y"].sel(case="c") == 7
    assert tree.constant_data["x"].values.tolist() == DATA["x"]
    assert "y_rep" in fit.to_arviz().posterior


def test_other_runs_give_the_prior_and_the_predictions(fit):
    prior = aestan.fit(MODEL, DATA | {"is_prior": 1}, **OPTIONS | {"chains": 2})
    new = aestan.generate_quantities(fit, data=NEW, vars="y_rep", quiet=True)
    tree = fit.to_arviz(
        posterior_predictive="y_rep",
        observed_data="y",
        prior=prior,
        predictions=new,
        predictions_constant_data="x",
        **LABELS,
    )
    np.testing.assert_array_equal(tree.prior["b"], chains(prior, "b"))
    np.testing.assert_array_equal(tree.prior_predictive["y"], chains(prior, "y_rep"))
    np.testing.assert_array_equal(tree.predictions["y_rep"], chains(new, "y_rep"))
    np.testing.assert_array_equal(tree.log_likelihood["log_lik"], chains(fit, "log_lik"))
    assert tree.predictions_constant_data["x"].values.tolist() == NEW["x"]
    assert tree.sample_stats_prior.sizes["chain"] == 2


def test_labels_and_groups_of_the_run_stay(folder):
    data = {"J": 3, "y": [2.0, 8, -3], "sigma": [5, 10, 6]}
    labels = {"coords": {"school": [1, 2, 3]}, "dims": {"theta": ["school"]}}
    own = aestan.fit(ROOT / "examples/schools.stan", data, observed_data="y", **labels, **OPTIONS)
    tree = own.to_arviz(posterior_predictive="y_rep", coords={"school": list("ABC")})
    assert tree.posterior["theta"].school.values.tolist() == list("ABC")
    assert tree.observed_data["y"].shape == tree.posterior_predictive["y"].shape[2:]


def test_a_saved_fit_reads_its_data_only_while_they_are_unchanged(fit, write, folder):
    data = write(as_json(DATA), "data.json")
    aestan.fit(MODEL, data, output=folder / "fit.nc", **OPTIONS)
    saved = aestan.load(folder / "fit.nc")
    assert saved.to_arviz(constant_data="x").constant_data["x"].values.tolist() == DATA["x"]
    data.write_text(as_json(DATA | {"x": [0, 0, 0]}))
    with pytest.raises(InputError, match=r"have changed.*mapping"):
        saved.to_arviz(constant_data="x")
    fit.save(folder / "held.nc")
    with pytest.raises(InputError, match="data from Python"):
        aestan.load(folder / "held.nc").to_arviz(observed_data="y")
    assert saved.to_arviz(constant_data={"w": [5]}).constant_data["w"].item() == 5


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        ({"prior": "nothing"}, "does not output"),
        ({"prior": 3}, "Give a name"),
        ({"constant_data": "w"}, "The data have"),
        ({"constant_data": {"w": [[1], [1, 2]]}}, "different lengths"),
        ({"predictions": "y_rep", "posterior_predictive": "y_rep"}, "y_rep"),
        ({"coords": {"case": [1]}, "dims": {"y_rep": ["case"]}}, "3 values along"),
    ],
)
def test_bad_groups_are_refused(groups, words, fit):
    with pytest.raises(InputError, match=words):
        fit.to_arviz(**groups)
