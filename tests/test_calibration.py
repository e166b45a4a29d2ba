"""The calibration suite: its exact answers, its judge, and its negative control."""

import json
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.signal import lfilter
from support import ROOT

from benchmarks.calibration.catalogue import CYCLE, FAMILIES, generate, named
from benchmarks.calibration.exact import Regression, covering, of_distribution, of_mixture
from benchmarks.calibration.judge import worst_gap
from benchmarks.calibration.pooling import moment_errors, pooled, tail_errors
from benchmarks.calibration.runs import FLAGGED, RIGHT, UNFINISHED, WRONG, Runner

NORMAL = of_distribution(stats.norm(np.zeros(3)))


@pytest.fixture(scope="module")
def runner(tmp_path_factory):
    runner = Runner(tmp_path_factory.mktemp("calibration"))
    yield runner
    runner.close()


def first(kind):
    return next(number for number in range(1, CYCLE + 1) if named(number)[1] == kind)


def assert_same(found, right):
    """To a tenth of the Monte Carlo error of a mean of 4000 independent draws."""
    for name in ("mean", "sd", "low", "high"):
        assert np.abs(getattr(found, name) - getattr(right, name)) < 0.0016 * right.sd, name
    assert found.kurtosis == pytest.approx(right.kurtosis, rel=0.01)


def test_quadrature_gives_known_marginals():
    grid = covering(
        lambda t: 3 * t[:, 0] - np.exp(t[:, 0]) - t[:, 1] ** 2 / 2, [(-30, 9), (-9, 30)]
    )
    assert_same(grid.marginal(0, np.exp), of_distribution(stats.gamma(3)))
    assert_same(grid.marginal(1), of_distribution(stats.norm()))


def test_a_scale_mixture_of_gaussians_is_students_t():
    grid = covering(lambda t: 5 * (t[:, 0] - np.exp(t[:, 0])), [(-20, 9)])
    found = of_mixture(grid.weights, 0 * grid.points, np.exp(-grid.points / 2))
    assert_same(found, of_distribution(stats.t(10)))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e15])
def test_a_regression_matches_rational_arithmetic_in_any_units(unit):
    rng = np.random.default_rng(0)
    x, y = unit * rng.uniform(1.4, 1.7, 9), rng.normal(size=9)
    found = Regression(np.c_[np.ones(9), x], y, 1, [10, 1e15]).exact(np.array([[0, 1]]))
    x, y = (np.array([Fraction(value) for value in values]) for values in (x, y))
    a, b, c = 9 + Fraction(1, 100), x.sum(), x @ x + Fraction(1, 10**30)
    mean, variance = (a * (x @ y) - b * y.sum()) / (a * c - b * b), a / (a * c - b * b)
    assert_same(found, of_distribution(stats.norm(float(mean), np.sqrt(float(variance)))))


def test_a_funnels_scale_matches_an_integral_of_the_marginal_likelihood():
    problem = generate(first("centred, mass in the neck"))
    y, exact = problem.data["y"], problem.quantities["tau"].exact

    def mass(power, end=20):
        def density(tau):
            covariance = 25 + (1 + tau**2) * np.eye(len(y))
            return stats.multivariate_normal.pdf(y, cov=covariance) * stats.norm.pdf(tau, 0, 2)

        return integrate.quad(lambda tau: tau**power * density(tau), 0, end, epsabs=0)[0]

    assert mass(1) / mass(0) == pytest.approx(exact.mean[0], rel=1e-3)
    assert mass(0, exact.low[0]) / mass(0) == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(
    "kind",
    [
        "counts with a flat prior",
        "subtracted",
        "dummy trap",
        "truncated at a parameter",
        "separated classes",
        "regression and groups",
        "close",
        "Cholesky factor, well measured",
        "no bounds, mass in the neck",
        "centred, well measured",
    ],
)
def test_programs_and_exact_answers_describe_the_same_posterior(runner, kind):
    number = first(kind)
    outcome = runner.stan(generate(number), number)
    assert not outcome.gap.wrong, outcome


def test_a_cycle_of_problems_holds_every_kind_and_repeats_exactly():
    kinds = {(family, kind) for family in FAMILIES for kind in FAMILIES[family]}
    assert {named(number) for number in range(1, CYCLE + 1)} == kinds
    assert np.array_equal(generate(1).data["X"], generate(1).data["X"])
    assert not np.array_equal(generate(1).data["y"], generate(49).data["y"])


@pytest.mark.parametrize("correlation", [-0.5, 0, 0.8])
@pytest.mark.parametrize("known", [stats.norm(), stats.expon(), stats.t(3)])
def test_the_judge_passes_right_draws(known, correlation):
    """As 40 columns of one run, to be quick. The nominal chance of any alarm is 3e-5."""
    noise = np.random.default_rng(0).normal(size=(4, 1100, 40))
    series = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 100:]
    exact = of_distribution(known.dist(*known.args, loc=np.zeros(40)))
    gap = worst_gap({"x": known.ppf(stats.norm.cdf(series))}, {"x": exact})
    assert not gap.wrong, gap


@pytest.mark.parametrize(
    ("spoil", "statistic"),
    [
        (lambda x: x + 0.15, "mean"),
        (lambda x: x * 0.88, "SD"),
        (lambda x: np.maximum(x, -2.3), " 1% quantile"),
        (lambda x: np.minimum(x, 2.3), "99% quantile"),
        (lambda x: x * np.nan, "not finite"),
    ],
)
def test_the_judge_rejects_small_faults(spoil, statistic):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    draws[..., 1] = spoil(draws[..., 1])
    gap = worst_gap({"x": draws}, {"x": NORMAL})
    assert gap.wrong
    assert statistic in gap.text


@pytest.mark.parametrize(("kept", "short"), [(1, []), (0.6, ["family, x, lower tail"])])
def test_pooled_runs_show_a_thin_neck_that_no_one_run_does(kept, short):
    rng, exact = np.random.default_rng(0), {"x": of_distribution(stats.norm())}
    runs = rng.normal(size=(30, 4, 250, 1))
    runs = np.where((runs < exact["x"].low) & (rng.random(runs.shape) > kept), -2.3, runs)
    assert not any(worst_gap({"x": run}, exact).wrong for run in runs)
    found = pooled(("family", tail_errors({"x": run}, exact)) for run in runs)
    assert [one.name for one in found if one.is_short] == short


@pytest.mark.parametrize(
    ("shift", "scale", "off"), [(0, 1, []), (0.04, 1, ["x, mean"]), (0, 0.97, ["x, SD"])]
)
def test_pooled_runs_show_a_small_bias_that_no_one_run_does(shift, scale, off):
    exact = {"x": of_distribution(stats.norm())}
    runs = np.random.default_rng(0).normal(shift, scale, size=(50, 4, 100, 1))
    assert not any(worst_gap({"x": run}, exact).wrong for run in runs)
    found = pooled(("family", moment_errors({"x": run}, exact)) for run in runs)
    assert [one.name.removeprefix("family, ") for one in found if one.is_off] == off


def test_stuck_chains_cannot_hide_behind_their_wide_errors():
    draws = 0.01 * np.random.default_rng(0).normal(size=(4, 1000, 3))
    draws += np.array([1.7, 1.7, 1.7, -0.5])[:, None, None]
    assert worst_gap({"x": draws}, {"x": NORMAL}).wrong


def test_the_papers_method_is_rejected(runner):
    number = first("wide")
    assert runner.aestan(generate(number), number).verdict == RIGHT
    outcome = runner.aestan(generate(number), number, method="paper", autoencoder="pca")
    assert outcome.gap.wrong
    assert outcome.verdict == FLAGGED
    outcome.told.clear()
    assert outcome.verdict == WRONG


def test_an_error_is_flagged_and_a_run_out_of_time_is_not(runner, tmp_path):
    assert runner.aestan(generate(2), 2, draws=0).verdict == FLAGGED
    assert Runner(tmp_path, limit=0.01).aestan(generate(2), 2).verdict == UNFINISHED


def test_the_command_writes_problems_out_and_runs_one_alone(tmp_path):
    def command(*options):
        arguments = [sys.executable, "-m", "benchmarks.calibration", "--only", "2", *options]
        return subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True, check=True)

    command("--write", tmp_path)
    assert (tmp_path / "2" / "model.stan").read_text() == generate(2).program
    assert json.loads((tmp_path / "2" / "data.json").read_text())["K"] == generate(2).data["K"]

    def counts(*options):
        rows = command("--work", tmp_path, *options).stdout.splitlines()
        return next(row for row in rows if row.startswith("all")).split()[1:]

    assert counts() == ["1", "1", "0", "0", "1", "0", "0", "0"]
    assert counts("--ess", "400", "--alone")[3:] == ["0"] * 5
    lengths = []
    for path in (tmp_path / "aestan").glob("2-*.npz"):
        with np.load(path) as draws:
            lengths.append(draws[draws.files[0]].shape[1])
    assert min(lengths) < max(lengths) == 1000


@pytest.mark.parametrize("number", range(1, 49))
def test_auto_is_not_wrong_in_silence_unless_plain_stan_is(runner, number):
    problem = generate(number)
    outcome = runner.aestan(problem, number)
    assert outcome.how not in ("error", "crash", UNFINISHED), outcome
    assert outcome.verdict != WRONG or runner.stan(problem, number).verdict == WRONG, outcome
