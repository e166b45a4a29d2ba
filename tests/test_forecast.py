"""What a fit says early, on a clock that advances by a fixed time for each gradient."""

import re
from types import SimpleNamespace

import pytest

import aestan
from aestan.common.displays import Log
from aestan.control import forecast
from aestan.engines.embedded import EmbeddedModel

CORRELATED = "parameters { vector[2] x; } model { x[1] ~ std_normal(); x[2] ~ normal(x[1], %s); }"

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")


@pytest.fixture
def said(monkeypatch, capsys):
    def said(model, seconds_per_gradient, **options):
        clock, evaluate = SimpleNamespace(now=0.0), EmbeddedModel.log_density
        clock.perf_counter = lambda: clock.now

        def timed(model, points, **options):
            clock.now += seconds_per_gradient * len(points)
            return evaluate(model, points, **options)

        with monkeypatch.context() as patch:
            patch.setattr(forecast, "time", clock)
            patch.setattr(EmbeddedModel, "log_density", timed)
            patch.setattr(Log, "silence", 0)
            fit = aestan.fit(model, seed=1, cores=1, autoencoder="pca", **options)
        return capsys.readouterr().err, fit

    return said


def test_the_forecast_comes_first_and_is_near_what_plain_stan_takes(said):
    text, _ = said(CORRELATED % 0.2, 0.002)
    # 4 chains x 2000 iterations x 2 ms, at 15 and at 1023 gradients per iteration.
    first = re.search(r"takes about 2 ms\. For 4 chains .* about 4 min .* and 4\.5 h", text)
    likely = re.search(r"roughly (\d+) gradients per effective draw, and (\d+) min", text)
    assert first.start() < text.index("Kept") < likely.start()
    text, plain = said(CORRELATED % 0.2, 0.002, method="stan")
    assert "takes about 2 ms" in text
    minutes = 8000 * plain._record.stats["n_steps"].mean() * 0.002 / 60
    assert 1 / 4 < int(likely[2]) / minutes < 4


def test_a_quick_model_gets_no_forecast(said):
    text, _ = said(CORRELATED % 1, 1e-6)
    assert "Kept" in text
    assert "lain Stan would" not in text
