"""The scoreboard's stored runs, on a model with a known answer."""

from dataclasses import replace

import pytest
from scipy.stats import norm
from support import chains

import aestan
from aestan.diagnostics.check import Verdict
from benchmarks.scoreboard.__main__ import LOST, score
from benchmarks.scoreboard.cases import Case
from benchmarks.scoreboard.nutpie_runs import Chain, NutpieRuns
from benchmarks.scoreboard.references import SHARES, reference
from benchmarks.scoreboard.runs import Run, fitted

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
    whole, stopped = (fitted(Case(folder), 1, 600, words) for words in ((), ("--ess", 400)))
    assert whole.passes
    assert 800 < stopped.gradients < whole.gradients / 2
    assert score(whole, plain, 3 * whole.seconds).wait == pytest.approx(3)

    failed = replace(whole, record=replace(whole.record, verdict=Verdict(failures=["stuck"])))
    for lost in (failed, fitted(Case(folder), 1, 1e-3), Run(None, 0.1)):
        assert score(lost, plain, 1e3).wait == LOST
    assert score(failed, replace(plain, passes=False), 3 * failed.seconds).wait == pytest.approx(3)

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
