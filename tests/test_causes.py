"""A fit that fails says where, and one that passes pays nothing for that."""

import re

import numpy as np
import pytest
from shifting import shifted

import aestan
from aestan.common.settings import Settings
from aestan.diagnostics.check import check
from aestan.diagnostics.gathering import gathering
from aestan.diagnostics.places import Places
from aestan.pipeline import checking
from aestan.stan.columns import element_names
from aestan.stan.scanner import names_in

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

BRIEF = {"method": "stan", "draws": 300, "warmup": 300, "max_depth": 7, "seed": 1, "cores": 1}
NAMES = ["mu", "tau", *element_names("z", (30,))]
NORMAL = "parameters { vector[3] a; } model { a ~ normal(5, 1); }"


def series(rng, values):
    """Four autocorrelated chains."""
    draws = rng.normal(size=(4, 1000, values))
    for at in range(1, 1000):
        draws[:, at] = 0.9 * draws[:, at - 1] + np.sqrt(0.19) * draws[:, at]
    return draws


def test_divergences_are_placed_in_their_region():
    rng = np.random.default_rng(shifted(1))
    table = rng.normal(size=(4, 1000, len(NAMES)))
    counts = np.zeros((4, 1000), int)
    counts.flat[rng.choice(np.flatnonzero(table[..., 1] > 1.8), 12, replace=False)] = 1
    found = gathering(NAMES, table, counts)
    assert (found.name, found.is_high) == ("tau", True)
    assert found.inside == counts[table[..., 1] > found.bound].sum() >= 11
    assert found.share == (table[..., 1] > found.bound).mean() < 0.05
    assert re.match(r"(All 12|11 of them) have tau above", str(found))


def test_runs_of_divergences_that_no_parameter_explains_get_no_region():
    rng = np.random.default_rng(shifted(1))
    table, elsewhere = series(rng, len(NAMES)), series(rng, 40)
    found = [gathering(NAMES, table, own > 2.3) for own in np.moveaxis(elsewhere, 2, 0)]
    assert sum(map(bool, found)) <= 2


@pytest.mark.parametrize(("gap", "divergences", "first"), [(5, 12, "R-hat"), (0.9, 900, "900 of")])
def test_the_failure_farthest_beyond_its_limit_is_first(gap, divergences, first):
    rng = np.random.default_rng(shifted(1))
    draws, diverging = rng.normal(size=(4, 1000)), np.arange(4000).reshape(4, -1) < divergences
    draws[0] += gap
    stats = {"diverging": diverging, "tree_depth": 0 * draws, "lp": rng.normal(size=(4, 1000))}
    failures = check({"a": draws}, {}, stats, Settings(1)).failures
    assert {"R-hat", str(divergences)} <= {text.split()[0] for text in failures}
    assert failures[0].startswith(first)


def test_columns_are_listed_as_briefly_as_is_true():
    names = ["a", *element_names("b", (9,)), *element_names("z", (2, 20))]
    places = Places(names)

    def listed(pattern):
        return places.listed(at for at, name in enumerate(names) if re.match(pattern, name))

    assert listed("a|b") == "a and b"
    assert listed(r"b\[[23]|z\[2") == "b[2], b[3] and z[2,:]"
    assert listed(r"b\[[3-8]") == "6 values of b (b[3], b[4], ...)"


@pytest.mark.parametrize(
    ("parameters", "model", "options", "kind", "at_fault"),
    [
        ("real a; vector[4] b;", "a + b ~ normal([1, 2, 3, 4], 0.1);", {}, "ridge", "a b"),
        ("real a; real b;", "a ~ normal(0, 1); 1 ~ bernoulli_logit(b);", {}, "Nothing holds", "b"),
        (
            "real<lower=0> a;",
            "{2, 3, 5, 1} ~ neg_binomial_2(3, a);",
            {"max_depth": 5},
            "Nothing holds",
            "a",
        ),
        (
            "real<lower=0> a; vector[9] b;",
            "a ~ lognormal(0, 3); b ~ normal(0, a);",
            {"adapt_delta": 0.5, "max_depth": 5},
            "a makes a funnel for b",
            "a b",
        ),
        (
            "vector[2] b;",
            "min(b) ~ normal(1, 0.1); max(b) ~ normal(7, 0.1);",
            {"inits": [{"b": [1, 7]}, {"b": [7, 1]}] * 2},
            "label switching",
            "b",
        ),
        (
            "real a; real b;",
            "square(a) ~ normal(25, 1); b ~ normal(2 * a, 0.3);",
            {"inits": [{"a": 5, "b": 10}, {"a": -5, "b": -10}] * 2},
            "signs",
            "a b",
        ),
    ],
    ids=["ridge", "no prior", "vast", "neck", "labels", "signs"],
)
def test_the_first_warning_names_what_is_at_fault(parameters, model, options, kind, at_fault):
    code = f"parameters {{ real sound; {parameters} }} model {{ sound ~ normal(3, 1); {model} }}"
    code = re.sub(r"\b([ab])\b", r"\1_", code)  # so that neither is a word of English
    inits = [{f"{k}_": v for k, v in own.items()} for own in options.get("inits", [])] or None
    fit = aestan.fit(code, **BRIEF | options | {"inits": inits})
    assert not fit.ok
    assert kind in fit.warnings[0].replace("_", "")
    assert names_in(fit.warnings[0]) & {"a_", "b_", "sound"} == {f"{n}_" for n in at_fault.split()}


def test_a_sound_model_with_too_few_draws_is_not_blamed():
    fit = aestan.fit(NORMAL, **BRIEF | {"chains": 1, "draws": 60})
    assert not fit.ok
    assert all("--draws" in text for text in fit._record.verdict.failures)


def test_a_run_that_passes_looks_for_no_cause(monkeypatch):
    monkeypatch.setattr(checking, "located", None)
    assert aestan.fit(NORMAL, **BRIEF).ok


def test_failed_generated_quantities_are_counted_and_the_others_summarised():
    generated = 'generated quantities { real b = a[1]; real unset; if (b > 6) reject("no"); }'
    fit = aestan.fit(NORMAL + generated, **BRIEF)
    a = fit.stan_variable("a")[:, 0]
    assert f"In {(a > 6).sum()} of 1200 draws, values of b are NaN" in fit.warnings[0]
    assert any("every draw, values of unset" in text for text in fit.warnings)
    row, kept = fit.summary().loc["b"], a[a <= 6]
    expected = kept.mean(), kept.std(ddof=1), np.quantile(kept, 0.95)
    np.testing.assert_allclose(row[["Mean", "StdDev", "95%"]], expected)
    assert row["ESS_bulk"] > 200
    assert fit.summary().loc["unset"].isna().all()


def test_compare_keeps_stans_draws_as_a_fit(folder):
    options = {"draws": 300, "seed": 1, "cores": 1, "stan_output": folder / "stan.nc"}
    result = aestan.compare(NORMAL + "generated quantities { real b = 2 * a[1]; }", **options)
    plain = aestan.load(folder / "stan.nc")
    assert (plain.ok, plain.method) == (True, "stan")
    ess = plain.summary("a")["ESS_bulk"].min()
    assert ess == pytest.approx(result.to_dict()["stan"]["min_ess_bulk"])
    np.testing.assert_allclose(plain.stan_variable("b"), 2 * plain.stan_variable("a")[:, 0])
    longer = aestan.resume(folder / "stan.nc", draws=400)
    np.testing.assert_array_equal(longer.draws()[:300], plain.draws())
    with pytest.raises(aestan.InputError, match="its own file"):
        aestan.compare(NORMAL, output=folder / "stan.nc", **options)


def test_compare_gives_no_ratio_from_a_tiny_ess():
    code = "parameters { real a; } model { square(a) ~ normal(25, 1); }"
    result = aestan.compare(code, inits=[{"a": 5}, {"a": -5}] * 2, **BRIEF)
    assert result.to_dict()["speedup"] is None
    assert np.isnan(result.speedup)
    assert "How much faster? Cannot tell" in str(result)
