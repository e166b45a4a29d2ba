"""What the report leads with, and its checks of the model."""

import re
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from shifting import shifted
from support import as_json, chains

import aestan
from aestan import InputError
from aestan.output import cross_validation, predictive
from aestan.output.pairs import divergent_pairs, slow_pairs
from aestan.stan.program import Program
from aestan.stan.roles import Roles
from aestan.stan.source import Source

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

MIXED = """
data { int N, J; array[N] int g; vector[N] x, y; }
transformed data { real mean_x = mean(x); }
parameters {
  real slope, level;
  vector<lower=0>[2] scale;
  matrix[2, J] z;
  cholesky_factor_corr[2] L;
}
transformed parameters {
  matrix[2, J] effect = diag_pre_multiply(scale, L) * z;
  real lprior = lognormal_lpdf(scale | -1, 0.3) + lkj_corr_cholesky_lpdf(L | 4);
}
model {
  target += lprior + std_normal_lpdf(to_vector(z));
  y ~ normal(level + slope * (x - mean_x) + effect[1, g]', 1);
}
generated quantities {
  real intercept = level - mean_x * slope;
  corr_matrix[2] R = multiply_lower_tri_self_transpose(L);
  real copy = R[1, 2];
  vector[N] log_lik, y_rep;
  for (n in 1:N) {
    real mu = intercept + slope * x[n] + effect[1, g[n]];
    log_lik[n] = normal_lpdf(y[n] | mu, 1);
    y_rep[n] = normal_rng(mu, 1);
  }
}"""
X = np.linspace(0, 2, 40)
# The model's noise has an SD of 1, and these have next to none.
DATA = {"N": 40, "J": 2, "g": np.arange(40) % 2 + 1, "x": X, "y": 0.1 * X}


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    home = tmp_path_factory.mktemp("report")
    (home / "data.json").write_text(as_json(DATA))
    options = {"seed": 1, "draws": 300, "cores": 1, "quiet": True, "output": home / "fit.nc"}
    return aestan.fit(MIXED, home / "data.json", **options)


@pytest.fixture
def page(folder):
    def written(fit, *names):
        fit.report(folder / "fit.html", names or None)
        return (folder / "fit.html").read_text(encoding="utf-8")

    return written


def rows(page, heading):
    table = page.partition(heading)[2].partition("</table>")[0]
    found = re.findall("<tr><th>([^<]+)</th>(<td>.*)</tr>", table)
    return {name: re.findall("<td>(.*?)</td>", cells) for name, cells in found}


def test_it_leads_with_what_people_report(fit, page):
    effects = [f"effect[{i},{j}]" for i in (1, 2) for j in (1, 2)]
    expected = ["slope", "intercept", "scale[1]", "scale[2]", "R[1,2]", *effects]
    assert list(rows(page(fit), "The posterior")) == expected
    assert "R[1,2]" in str(fit)
    assert "R[1,2]" in fit._repr_html_()


def test_it_shows_what_is_asked_for(fit, page):
    shown = rows(page(fit, "z[2,1]", "scale"), "The posterior")
    assert list(shown) == ["z[2,1]", "scale[1]", "scale[2]"]
    assert float(shown["z[2,1]"][0]) == pytest.approx(chains(fit, "z")[..., 1, 0].mean(), abs=0.01)
    with pytest.raises(InputError, match="no variable 'scal'"):
        page(fit, "scal")


def test_failed_draws_of_a_quantity_are_left_out_of_its_row_and_interval(fit, page):
    record = deepcopy(fit._record)
    effect = record.variables["effect"]
    effect[:, ::7] = np.nan
    text = page(aestan.Fit(record, None), "effect")
    median = rows(text, "The posterior")["effect[1,1]"][4]
    assert float(median) == pytest.approx(np.nanmedian(effect[..., 0, 0]), abs=0.01)
    assert re.search('class="outer" d="(.*?)"', text)[1].count("M") == 4


def test_the_predictive_check_finds_what_the_model_misses(fit, page):
    table = rows(page(aestan.load(fit._path)), "y_rep against y")
    assert table["SD"][-1] == "100.0%"
    assert 30 < float(table["Mean"][-1].rstrip("%")) < 70
    assert float(table["Greatest"][0]) == pytest.approx(0.2)


def test_without_its_data_the_check_says_so_and_loo_stays(fit, page):
    record = deepcopy(fit._record)
    record.account.data_path += ".gone"
    text = page(aestan.Fit(record, None))
    assert "--observed-data y" in text
    assert rows(text, "Leave-one-out")["log_lik"][3] == "40"
    record.variables["log_lik"][0, 0, 0] = np.nan
    assert "not finite" in page(aestan.Fit(record, None))


def test_loo_is_the_exact_one_and_flags_a_case_that_sways_the_fit():
    rng = np.random.default_rng(shifted(1))
    y = rng.normal(size=20)

    def found(sd):
        weights = sd**-2.0
        mu = rng.normal(weights @ y / weights.sum(), weights.sum() ** -0.5, (4, 1000, 1))
        return cross_validation.loo(stats.norm.logpdf(y, mu, sd))

    exact = stats.norm.logpdf(y, (y.sum() - y) / 19, np.sqrt(1 + 1 / 19)).sum()
    even = found(np.ones(20))
    assert even.elpd == pytest.approx(exact, abs=0.1)
    assert even.elpd + even.parameters != pytest.approx(exact, abs=0.1)
    assert even.pareto_k.max() < even.limit
    y[3] = 30
    assert found(np.r_[np.ones(3), 0.2, np.ones(16)]).pareto_k[3] > even.limit


@pytest.mark.parametrize(
    ("declared", "expected"),
    [
        ("array[N] real y_rep = normal_rng(b * x, 1)", {"y_rep": "y"}),
        ("array[N] real ppc = normal_rng(b * x, 1)", {"ppc": "y"}),
        ("array[M] real y_pred = normal_rng(rep_vector(b, M), 1)", {}),
        ("vector[N] y_pred = b * x", {}),
        ("array[N] real noise = normal_rng(0 * x, 1)", {}),
    ],
)
def test_only_replicates_are_set_against_the_data(declared, expected, fit):
    source = f"""data {{ int N, M; vector[N] x, y; }} parameters {{ real b; }}
    model {{ y ~ normal(b * x, 1); }} generated quantities {{ {declared}; }}"""
    variables = {declared.partition(" =")[0].split()[-1]: np.zeros((4, 300, 40))}
    record = replace(fit._record, source=source, variables=variables)
    assert predictive.replicated(record) == expected


def test_coefficients_with_a_standard_prior_are_not_taken_for_raw():
    text = """data { int N, K; matrix[N, K] X; }
    parameters { vector[K] beta; vector[N] eta; real<lower=0> tau; }
    transformed parameters { vector[N] mu = X * beta + tau * eta; }
    model { beta ~ std_normal(); eta ~ normal(0, 1); }"""
    assert Roles(Program(Source(text))).standardised == ["eta"]


def test_pairs_find_a_neck_and_a_ridge_among_many():
    table = np.random.default_rng(shifted(1)).normal(size=(4, 500, 60))
    table[..., 50] *= np.exp(table[..., 7])
    table[..., 8] = -table[..., 7]  # tied to it, within one variable
    diverged = table[..., 7] < -2.2
    assert divergent_pairs(table, [7, 2, 51], diverged)[0] in ((7, 50), (8, 50))
    assert divergent_pairs(table, [7, 2, 51], diverged, named=3)[0][0] == 3
    assert slow_pairs(table, np.where(np.arange(60) == 7, 5.0, 500)) == [(7, 8)]
    assert slow_pairs(table, np.where(np.arange(60) == 3, 5.0, 500)) == []


def test_each_divergence_is_marked_and_a_warned_fit_is_not_green(fit, page):
    record = deepcopy(fit._record)
    scale = record.variables["scale"][..., 1]
    record.stats.pop("n_divergent", None)
    record.stats["diverging"] = scale >= np.sort(scale, axis=None)[-9]
    record.verdict.failures, record.verdict.warnings = [], ["Try `<b>`."]
    text = page(aestan.Fit(record, None))
    section = text.partition("Where the divergences are")[2]
    assert re.search("<figcaption>(.*?)<", section)[1].endswith("against scale[2]")
    assert re.search('class="diverged" d="(.*?)"', section)[1].count("M") == 9
    assert 'class="warned"' in text
    assert "<code>&lt;b&gt;</code>" in text
