"""The calibration suite: its exact answers, its judge, and its negative control."""

import json
import subprocess
import sys
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import stanli
from scipy import integrate, stats
from scipy.signal import lfilter
from support import ROOT

from benchmarks.calibration.__main__ import Result, exit_status, table
from benchmarks.calibration.catalogue import CYCLE, FAMILIES, generate, named
from benchmarks.calibration.exact import Regression, covering, of_distribution, of_mixture
from benchmarks.calibration.judge import Gap, worst_gap
from benchmarks.calibration.pooling import moment_errors, pooled, tail_errors
from benchmarks.calibration.runs import FLAGGED, NOT_RUN, RIGHT, UNFINISHED, WRONG, Outcome, Runner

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
        "narrow and light, with no start, beside groups",
    ],
)
def test_programs_and_exact_answers_describe_the_same_posterior(runner, kind):
    number = first(kind)
    outcome = runner.stan(generate(number), number)
    assert not outcome.gap.wrong, outcome


def density_of(problem):
    """Return the program's own log density and gradient, as a function of unconstrained values."""
    return stanli.Model(stan_code=problem.program, data=problem.data).log_prob_grad


def integrated(density, fixed, size):
    """Integrate over the last `size` values, which are Gaussian given the others.

    Return the log of the integral, up to a constant, and their means and SDs.
    """
    slope = density(np.r_[fixed, np.zeros(size)])[1]
    points = np.c_[np.tile(fixed, (size, 1)), np.eye(size)]
    precision = np.array([slope - density(point)[1] for point in points])[:, -size:]
    covariance = np.linalg.inv(precision)
    mean = np.linalg.solve(precision, slope[-size:])
    log_mass = density(np.r_[fixed, mean])[0] - np.linalg.slogdet(precision)[1] / 2
    return log_mass, mean, np.sqrt(np.diag(covariance))


def legendre(edges, counts):
    """Return Gauss-Legendre nodes and weights, with the given count between each pair of edges."""
    nodes, weights = [], []
    for low, high, count in zip(edges[:-1], edges[1:], counts, strict=True):
        unit_nodes, unit_weights = np.polynomial.legendre.leggauss(count)
        nodes.extend(low + (high - low) * (unit_nodes + 1) / 2)
        weights.extend((high - low) * unit_weights / 2)
    return np.array(nodes), np.array(weights)


def assert_describes(exact, weights, means, sds=0):
    """Compare with a mixture of Gaussians, or of points, that has one row per part."""
    mean = weights @ means
    sd = np.sqrt(weights @ ((means - mean) ** 2 + sds**2))
    assert (np.abs(mean - exact.mean) < 0.0016 * sd).all()
    assert sd == pytest.approx(exact.sd, rel=0.0016)
    for edge, share in ((exact.low, 0.01), (exact.high, 0.99)):
        below = stats.norm.cdf(edge, means, sds) if np.any(sds) else means < edge
        assert weights @ below == pytest.approx(share, abs=1e-4)


@pytest.mark.parametrize(
    "kind",
    [
        "centred random walk, mass in the neck",
        "non-centred random walk, a tail in the neck",
        "centred AR(1), a tail in the neck",
        "non-centred AR(1), mass in the neck",
        "centred trend, a tail in the neck",
        "non-centred trend, mass in the neck",
    ],
)
def test_a_series_matches_an_integral_of_its_programs_density(kind):
    """Plain Stan diverges in these necks, so its draws cannot vouch for the exact answers."""
    problem = generate(first(kind))
    density, count = density_of(problem), problem.data["T"]
    size = 2 * count - 1 if "trend" in kind else count
    scales = [problem.quantities[name].exact for name in ("sigma_x", "sigma_y")]
    rules = [
        legendre([0, one.low[0], one.high[0], 2.5 * one.high[0]], [6, 14, 10]) for one in scales
    ]
    nodes, weights = (np.array(list(product(*part))) for part in zip(*rules, strict=True))
    found = [integrated(density, np.log(node), size) for node in nodes]
    log_mass, means, sds = map(np.array, zip(*found, strict=True))
    # The program's density is that of the scales' logarithms.
    weights = np.exp(log_mass - log_mass.max()) * (weights / nodes).prod(axis=1)
    weights /= weights.sum()
    for axis, exact in enumerate(scales):
        assert_describes(exact, weights, nodes[:, [axis]])
    if kind.startswith("centred"):  # only there are the states parameters
        assert_describes(problem.quantities["x"].exact, weights, means[:, :24], sds[:, :24])


@pytest.mark.parametrize(
    "kind",
    [
        "wide, heavy and far, many dimensions",
        "wide, heavy and near, beside groups",
        "narrow and light, with a start, few dimensions",
        "narrow region, centred groups",
        "wide region, non-centred groups",
    ],
)
def test_a_mixture_matches_its_programs_density(kind):
    problem, rng = generate(first(kind)), np.random.default_rng(0)
    density, data = density_of(problem), problem.data
    weights = np.array([1 - data["share"], data["share"]])
    centres, widths = np.outer([0, 1], data["centre"]), np.array([[1], [data["width"]]])
    points = np.vstack([rng.normal(centres, widths) for _ in range(10)])
    parts = stats.norm.logpdf(points[:, None], centres, widths).sum(axis=2) + np.log(weights)
    others = np.zeros(data["J"] + 2 if "J" in data else 0)
    found = [density(np.r_[point, others])[0] for point in points]
    assert np.ptp(found - np.logaddexp(*parts.T)) < 1e-8
    for label in ("w", "w along the gap"):
        rows, exact = problem.quantities[label].combinations, problem.quantities[label].exact
        assert_describes(exact, weights, centres @ rows.T, widths * np.linalg.norm(rows, axis=1))


@pytest.mark.parametrize(
    "kind",
    [
        "wide, heavy and far, beside groups",
        "narrow region, centred groups",
        "wide region, non-centred groups",
    ],
)
def test_the_groups_beside_a_mixture_match_an_integral_of_its_programs_density(kind):
    problem = generate(first(kind))
    density, data = density_of(problem), problem.data
    exact = {name: quantity.exact for name, quantity in problem.quantities.items()}
    # The program declares w, mu, tau and the effects, and the integral needs tau before mu.
    order = np.arange(data["K"] + 2 + data["J"])
    order[data["K"] : data["K"] + 2] += [1, -1]

    def reordered(point):
        height, slope = density(point[order])
        return height, slope[order]

    low, high = exact["tau"].low[0], exact["tau"].high[0]
    taus, weights = legendre([0.8 * low, low, high, 1.25 * high], [6, 10, 6])
    fixed = np.c_[np.zeros((len(taus), data["K"])), np.log(taus)]
    found = [integrated(reordered, row, data["J"] + 1) for row in fixed]
    log_mass, means, sds = map(np.array, zip(*found, strict=True))
    weights *= np.exp(log_mass - log_mass.max()) / taus
    weights /= weights.sum()
    assert_describes(exact["tau"], weights, taus[:, None])
    assert_describes(exact["mu"], weights, means[:, :1], sds[:, :1])
    scale = taus[:, None] if "raw" in problem.program else 1
    assert_describes(exact["effect"], weights, scale * means[:, 1:25], scale * sds[:, 1:25])


def test_later_families_leave_earlier_problems_their_numbers():
    families = [named(number)[0] for number in range(1, CYCLE + 1)]
    assert families[:6] == ["units", "priors", "ranks", "tails", "funnels", "modes"]
    assert families[:300] == families[:6] * 50
    assert families[300:368] == ["structures"] * 32 + ["kernels"] * 6 + ["slopes"] * 30
    assert families[368:404] == ["widths"] * 12 + ["regions"] * 12 + ["series"] * 12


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


def test_plain_stans_outcome_is_kept_for_another_run(runner, monkeypatch):
    outcome = runner.stan(generate(2), 2)
    monkeypatch.delattr(Runner, "_ask")
    assert runner.stan(generate(2), 2) == outcome


@pytest.mark.parametrize(
    ("verdicts", "more_often", "status"),
    [
        ([(RIGHT, WRONG), (WRONG, WRONG)], "no", 0),
        ([(WRONG, RIGHT), (RIGHT, WRONG)], "no", 1),
        ([(WRONG, FLAGGED), (WRONG, WRONG)], "yes", 3),
        ([(WRONG, RIGHT), (RIGHT, NOT_RUN)], "unknown", 1),
    ],
)
def test_silent_errors_are_compared_within_each_family(verdicts, more_often, status):
    outcomes = {
        RIGHT: Outcome([], "nuts", 1, Gap(0.5, "")),
        WRONG: Outcome([], "nuts", 1, Gap(2, "")),
        FLAGGED: Outcome(["R-hat"], "nuts", 1),
        NOT_RUN: Outcome([], NOT_RUN, 0),
    }
    results = [Result(1, outcomes[own], outcomes[stan]) for own, stan in verdicts]
    # Plain Stan's error in another family must not make up for one of aestan's.
    results.append(Result(2, outcomes[RIGHT], outcomes[WRONG]))
    assert more_often in next(row for row in table(results) if row.startswith("units")).split()
    assert exit_status(results, pooled_test_failed=False) == status


def test_the_command_chooses_several_families(tmp_path):
    options = ["--problems", "8", "--family", "priors", "ranks", "--write", tmp_path]
    subprocess.run([sys.executable, "-m", "benchmarks.calibration", *options], cwd=ROOT, check=True)
    assert {path.name for path in tmp_path.iterdir()} == {"2", "3", "8"}


def test_the_command_writes_problems_out_and_runs_one_alone(tmp_path):
    def command(*options):
        arguments = [sys.executable, "-m", "benchmarks.calibration", "--only", "2", *options]
        return subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True, check=True)

    command("--write", tmp_path)
    assert (tmp_path / "2" / "model.stan").read_text() == generate(2).program
    assert json.loads((tmp_path / "2" / "data.json").read_text())["K"] == generate(2).data["K"]

    def counts(*options):
        rows = command("--work", tmp_path, *options).stdout.splitlines()
        return next(row for row in rows if row.startswith("all")).split()[1:9]

    assert counts() == ["1", "1", "0", "0", "1", "0", "0", "0"]
    assert counts("--ess", "400", "--alone")[3:] == ["0"] * 5
    lengths = []
    for path in (tmp_path / "aestan").glob("2-*.npz"):
        with np.load(path) as draws:
            lengths.append(draws[draws.files[0]].shape[1])
    assert min(lengths) < max(lengths) == 1000


@pytest.mark.parametrize(
    ("family", "least_clean"),
    [("units", 6), ("priors", 6), ("ranks", 6), ("tails", 4), ("funnels", 6), ("modes", 1)],
)
def test_auto_passes_cleanly_and_is_not_wrong_in_silence_unless_plain_stan_is(
    runner, family, least_clean
):
    """Of each family's first eight problems some must pass, or flagging every fit would do."""
    verdicts = []
    for number in (number for number in range(1, 49) if named(number)[0] == family):
        problem = generate(number)
        outcome = runner.aestan(problem, number)
        assert outcome.how not in ("error", "crash", UNFINISHED), (number, outcome)
        if outcome.verdict == WRONG:
            assert runner.stan(problem, number).verdict == WRONG, (number, outcome)
        verdicts.append(outcome.verdict)
    assert verdicts.count(RIGHT) >= least_clean, verdicts
