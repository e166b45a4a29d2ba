"""`max_time`, on a clock that advances by one second for each gradient of Stan's sampler."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from support import chains, loaded, matches, run, told

import aestan
from aestan.common import meter, progress
from aestan.engines.base import STEPS, Nuts
from aestan.engines.embedded import EmbeddedModel
from aestan.pipeline import stages, time_limit
from aestan.sampling import walk

NORMAL = "parameters { vector[3] x; } model { x ~ normal([1, 2, 3], [0.5, 1, 2]); }"
MEAN, SD = [1, 2, 3], [0.5, 1, 2]
OPTIONS = {"seed": 1, "autoencoder": "pca"}

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")


@pytest.fixture
def clock(monkeypatch):
    """`per_output` is the seconds that each draw's outputs take."""
    clock = SimpleNamespace(now=0.0, per_output=0.0, runs=[])
    clock.perf_counter = lambda: clock.now
    sample, outputs = EmbeddedModel.sample, EmbeddedModel.outputs

    def timed_sample(model, starts, inv_metric, nuts):
        found = sample(model, starts, inv_metric, nuts)
        clock.runs.append(nuts)
        spent, own = found.stats[..., STEPS].sum(), meter.timed()
        if own and spent > own.left:  # the engine's process would have been stopped
            clock.now += max(own.left, 0)
            raise meter.OutOfTime
        clock.now += spent
        return found

    def timed_outputs(model, points, earlier):
        clock.now += clock.per_output * len(points)
        return outputs(model, points, earlier)

    for module in (meter, progress, time_limit, walk):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(EmbeddedModel, "sample", timed_sample)
    monkeypatch.setattr(EmbeddedModel, "outputs", timed_outputs)
    return clock


def test_a_limit_that_is_not_reached_changes_nothing(clock):
    limited = aestan.fit(NORMAL, max_time=1e7, **OPTIONS)
    assert limited.complete
    np.testing.assert_array_equal(chains(limited, "x"), chains(aestan.fit(NORMAL, **OPTIONS), "x"))


@pytest.mark.parametrize(("method", "per_output"), [("auto", 0), ("auto", 5), ("stan", 0)])
def test_a_fit_ends_in_time_with_checked_draws_and_resumes(clock, folder, method, per_output):
    output, limit, clock.per_output = folder / "fit.nc", 25_000, per_output
    output.write_text("an earlier fit")
    options = OPTIONS | {"method": method, "draws": 50_000, "output": output}
    with pytest.warns(aestan.AestanWarning, match=r"time limit ended the run at \d+ of 50000"):
        aestan.fit(NORMAL, max_time=limit, **options)
    assert 0.8 * limit < clock.now <= limit
    first = aestan.load(output)
    assert first.ok
    assert not first.complete
    assert told(first).startswith("Passed, but cut short")
    so_far = chains(first, "x")
    assert matches(so_far, MEAN, SD)
    clock.now = 0
    second = chains(aestan.resume(output, max_time=limit), "x")
    assert clock.now <= limit
    assert second.shape[1] > so_far.shape[1]
    np.testing.assert_array_equal(second[:, : so_far.shape[1]], so_far)
    last = aestan.resume(output, draws=second.shape[1] + 100)
    assert last.complete
    assert last.ok
    assert "time limit ended" not in " ".join(last.warnings)
    assert [path.name for path in folder.iterdir()] == ["fit.nc"]


def test_learning_leaves_time_for_draws_and_resume_learns_on(clock, folder):
    far = "parameters { vector[20] x; } model { x ~ normal(300, linspaced_vector(20, 0.01, 9)); }"
    unbroken, whole = aestan.fit(far, draws=200, **OPTIONS), len(clock.runs)
    clock.now = 0
    hurried = aestan.fit(far, draws=200, max_time=2500, output=folder / "fit.nc", **OPTIONS)
    assert clock.now <= 2500
    assert meter.LEARNING_CUT in told(hurried)
    assert chains(hurried, "x").size
    assert not hurried.ok
    clock.runs.clear()
    resumed = aestan.resume(folder / "fit.nc")
    assert len(clock.runs) < whole
    assert "time limit" not in told(resumed)
    np.testing.assert_array_equal(chains(resumed, "x"), chains(unbroken, "x"))


def test_poor_coordinates_get_shallow_trees_so_that_there_are_draws(clock):
    ridge = "parameters { real x, y; } model { x ~ std_normal(); y ~ normal(x, 1e-4); }"
    hurried = aestan.fit(ridge, max_time=2500, **OPTIONS)
    assert chains(hurried, "x").shape[1] >= 10
    assert not hurried.ok


def test_a_warm_up_that_was_cut_short_is_done_again(clock):
    hurried = aestan.fit(NORMAL, method="stan", draws=500, max_time=1500, **OPTIONS)
    assert meter.WARMUP_CUT in told(hurried)
    assert not hurried.ok
    unbroken = aestan.fit(NORMAL, method="stan", draws=500, **OPTIONS)
    np.testing.assert_array_equal(chains(aestan.resume(hurried), "x"), chains(unbroken, "x"))


def test_a_failed_run_stands_while_its_repeat_is_shorter(clock, folder, monkeypatch):
    wall = "parameters { real x; } model { x ~ std_normal(); if (x > 1) target += -1e6 * x; }"
    sampled, results = stages.sampled, []

    def running_out(job, drawer, record, *rest):
        if aside := record.state.set_aside:
            results.append(aside)
            clock.now += 1e9
        return sampled(job, drawer, record, *rest)

    monkeypatch.setattr(stages, "sampled", running_out)
    fit = aestan.fit(wall, max_time=1e8, output=folder / "fit.nc", **OPTIONS)
    assert not fit.ok
    assert "diverged" in " ".join(fit.warnings)
    assert chains(fit, "x").shape[1] == results[0].draws
    again = aestan.resume(folder / "fit.nc", max_time=1)
    np.testing.assert_array_equal(chains(again, "x"), chains(fit, "x"))
    monkeypatch.setattr(stages, "sampled", sampled)
    unbroken = aestan.fit(wall, **OPTIONS)
    np.testing.assert_array_equal(
        chains(aestan.resume(folder / "fit.nc"), "x"), chains(unbroken, "x")
    )


def test_an_extension_that_runs_out_of_time_keeps_the_earlier_draws(clock):
    first = aestan.fit(NORMAL, draws=200, **OPTIONS)
    for limit in (1, 2000):
        longer = aestan.resume(first, draws=5000, max_time=limit)
        assert not longer.complete
        for fit in (longer, aestan.resume(longer, draws=1000)):
            np.testing.assert_array_equal(chains(fit, "x")[:, :200], chains(first, "x"))


def test_without_draws_the_error_names_the_remedy_and_the_checkpoint(clock, folder):
    with pytest.raises(aestan.AestanError, match=r"raise `max_time`.*fit\.nc\.partial"):
        aestan.fit(NORMAL, max_time=5, output=folder / "fit.nc", **OPTIONS)
    assert aestan.resume(folder / "fit.nc").ok


def test_a_run_of_stan_is_stopped_in_the_middle(monkeypatch):
    problem, starts = loaded(NORMAL)
    caller = threading.current_thread()
    late = SimpleNamespace(perf_counter=lambda: 0 if threading.current_thread() is caller else 9)
    monkeypatch.setattr(meter, "time", late)
    with pytest.raises(meter.OutOfTime), meter.Meter(1, []).running():
        problem.model.sample(starts, np.ones(starts.shape), Nuts(1, 0, warmup=10**9))
    assert np.isfinite(problem.model.log_density(starts)[0]).all()


def test_cmdstanpys_timeout_raises_and_holds_the_draws(clock, write):
    model = aestan.CmdStanModel(stan_file=write(NORMAL))
    options = {"seed": 1, "iter_sampling": 8000, "parallel_chains": 2}
    with pytest.raises(TimeoutError, match="timed out") as caught:
        model.sample(timeout=10_000, **options)
    assert 10_000 < clock.now <= 20_000  # two chains at a time, and each has the whole timeout
    assert 0 < len(caught.value.fit.draws()) < 8000
    assert 0 < model.sample(max_time=20_000, **options).num_draws_sampling < 8000
    with pytest.raises(TimeoutError, match="raise `timeout`"):
        model.sample(timeout=1, **options)
    with pytest.raises(ValueError, match="Keep one"):
        model.sample(timeout=1, max_time=1)
    assert len(model.sample(timeout=0, iter_sampling=100).draws()) == 100


@pytest.mark.parametrize("limit", [0, -1, float("nan"), "10m", True])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(aestan.InputError, match=r"`max_time` is .* seconds above 0"):
        aestan.fit(NORMAL, max_time=limit)


def test_the_command_passes_its_limit_on(write, folder):
    """A nanosecond has passed on any machine before the model is loaded."""
    for words in (("fit", write(NORMAL)), ("resume", "fit.nc")):
        done = run(*words, "--max-time", 1e-9, cwd=folder)
        assert done.returncode == 1
        assert "raise --max-time" in done.stderr
