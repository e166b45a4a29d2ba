"""The scoreboard's stored runs, on a model with a known answer."""

import pytest
from scipy.stats import norm
from support import chains

import aestan
from benchmarks.scoreboard.__main__ import score
from benchmarks.scoreboard.cases import Case
from benchmarks.scoreboard.nutpie_runs import Chain, NutpieRuns
from benchmarks.scoreboard.references import SHARES, reference

MODEL = "data { real m; } parameters { vector[3] x; } model { x ~ normal(m, 2); }"


def test_a_reference_is_stored_once_and_tells_a_wrong_posterior(write, folder):
    write(MODEL)
    write('{"m": 5}', "data.json")
    plain = reference(Case(folder), folder / "kept", 60)
    assert plain.passes
    assert not plain.is_scaled
    assert plain.quantiles["x[1]"][:3] == pytest.approx(norm.ppf(SHARES, 5, 2), abs=0.5)
    assert reference(Case(folder), folder / "kept", 0) == plain

    x = chains(aestan.fit(MODEL, {"m": 5}, seed=1), "x")
    assert plain.worst_z({"x": x}) < 4.5 < plain.worst_z({"x": x + 0.6})
    whole, stopped = (score(Case(folder), plain, 1, 600, aim) for aim in (None, 400))
    assert min(whole.ratio, stopped.ratio) > 0
    gradients = [int(one.cells[6].replace(",", "")) for one in (whole, stopped)]
    assert 800 < gradients[1] < gradients[0] / 2
    assert whole.in_gradients > 0

    write('{"m": 6}', "data.json")
    with pytest.raises(SystemExit, match="another program or data"):
        reference(Case(folder), folder / "kept", 60)


def test_nutpie_is_charged_its_better_setting_up_to_the_limit_at_todays_price():
    slow, stopped = Chain(30.0, 1000, 2000, 1000, 100.0, 0), Chain(225.0, 9000, 0, 0, 0.0, 0)
    runs = NutpieRuns("", 900, 0.01, {"diagonal": slow, "low-rank": stopped})
    # Four warm-ups of 10 s, and four times the 20 s that gave an ESS of 100.
    assert runs.best(400, 0.01) == ("diagonal", pytest.approx(120), False)
    assert runs.best(400, 0.005) == ("diagonal", pytest.approx(60), False)
    assert runs.best(40_000, 0.01) == ("diagonal", pytest.approx(900), True)
