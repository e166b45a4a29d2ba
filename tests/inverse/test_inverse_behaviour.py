"""What a caller sees: seeds, warnings, errors and Ctrl-C."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from known_posteriors import Z_LIMIT, LinearProblem

from aestan.common.errors import AestanWarning, InputError
from aestan.inverse import GaussianPrior, load, result, resume, sample

pytestmark = pytest.mark.filterwarnings("ignore::aestan.common.errors.AestanWarning")

PROBLEM = LinearProblem(8)
METHODS = ["exact", "pcn", "ae-pcn"]


def run(log_likelihood=PROBLEM.log_likelihood, **options):
    options = {"chains": 2, "draws": 40, "warmup": 60, "seed": 1, "quiet": True} | options
    return sample(PROBLEM.prior, log_likelihood, **options)


def unknowns(data):
    return data.posterior["u"].values


def interrupted_at(call):
    calls = iter(range(1, call + 1))

    def log_likelihood(u):
        if next(calls) == call:
            raise KeyboardInterrupt
        return PROBLEM.log_likelihood(u)

    return log_likelihood


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_fixes_the_draws_and_chains_differ(method):
    first = run(method=method, seed=None)
    seed = first.posterior.attrs["seed"]
    assert unknowns(first).shape == (2, 40, 8)
    assert np.array_equal(unknowns(first), unknowns(run(method=method, seed=seed)))
    assert not np.allclose(unknowns(first), unknowns(run(method=method, seed=seed + 1)))
    assert not np.allclose(*unknowns(first))


def test_thinning_keeps_every_third_draw():
    assert np.array_equal(unknowns(run(draws=10, thin=3)), unknowns(run(draws=30))[:, 2::3])


def test_the_recorded_log_likelihood_is_the_fine_one():
    data = run(coarse_log_likelihood=PROBLEM.biased_log_likelihood)
    expected = np.apply_along_axis(PROBLEM.log_likelihood, 2, unknowns(data))
    assert np.allclose(data.sample_stats["total_log_likelihood"], expected)


@pytest.mark.parametrize("method", METHODS)
def test_no_step_size_changes_after_the_warm_up(method):
    short, long = (run(method=method, draws=n).posterior.attrs for n in (1, 40))
    names = [name for name in short if name.endswith("step_size")]
    assert names
    assert [short[name] for name in names] == [long[name] for name in names]


WITH_FUNCTIONS = [
    ({}, {"method": "pcn"}),
    ({}, {"method": "ae-pcn", "latent": 3}),
    ({}, {}),
    ({"gradient": PROBLEM.gradient}, {}),
    ({"coarse_log_likelihood": PROBLEM.biased_log_likelihood}, {}),
]


@pytest.mark.parametrize(("functions", "options"), WITH_FUNCTIONS)
def test_a_saved_run_loads_and_resumes_as_if_unbroken(tmp_path, functions, options):
    path, whole = tmp_path / "run.nc", run(**functions, **options)
    part = run(draws=15, output=path, **functions, **options)
    assert np.array_equal(unknowns(load(path)), unknowns(part))
    resume(path, PROBLEM.prior, PROBLEM.log_likelihood, draws=40, quiet=True, **functions)
    np.testing.assert_allclose(unknowns(load(path)), unknowns(whole), atol=1e-9)
    assert load(path).posterior.attrs == pytest.approx(whole.posterior.attrs)


def test_the_first_format_opens_and_resumes(tmp_path):
    path = Path(shutil.copy(Path(__file__).parents[1] / "fixtures" / "inverse-1.nc", tmp_path))
    stored = unknowns(load(path))
    longer = resume(
        path, PROBLEM.prior, PROBLEM.log_likelihood, gradient=PROBLEM.gradient, draws=999
    )
    assert np.array_equal(unknowns(longer)[:, :5], stored)
    assert PROBLEM.worst_z(longer) < Z_LIMIT


def test_resume_refuses_another_problem_and_a_foreign_file(tmp_path):
    run(output=(path := tmp_path / "run.nc"))
    before = path.read_bytes()
    for prior, function, more, message in [
        (GaussianPrior(0, np.ones(8)), PROBLEM.log_likelihood, {}, "prior has changed"),
        (PROBLEM.prior, PROBLEM.biased_log_likelihood, {}, "log_likelihood has changed"),
        (PROBLEM.prior, PROBLEM.log_likelihood, {"gradient": abs}, "with log_likelihood\\."),
        (PROBLEM.prior, PROBLEM.log_likelihood, {"draws": 5}, "at least 40"),
    ]:
        with pytest.raises(InputError, match=message):
            resume(path, prior, function, **more)
    assert path.read_bytes() == before
    path.write_bytes(before[:999])
    with pytest.raises(InputError, match="damaged"):
        load(path)


def test_processes_and_a_cluster_give_the_draws_of_one_core():
    distributed = pytest.importorskip("distributed")
    functions = {"log_likelihood": lambda u: -(u[:2] @ u[:2]), "gradient": lambda u: -2 * u * mask}
    mask = np.arange(8) < 2
    alone = run(**functions)
    with distributed.Client(processes=False, dashboard_address=None) as client:
        for place in ({"cores": 2}, {"scheduler": client}):
            other = run(**functions, **place)
            np.testing.assert_allclose(unknowns(other), unknowns(alone), atol=1e-9)
            assert other.posterior.attrs == pytest.approx(alone.posterior.attrs)


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_keeps_the_draws_so_far(method):
    whole = run(method=method)
    with pytest.warns(AestanWarning, match=r"Interrupted: each chain holds \d+ of 40"):
        part = run(
            interrupted_at(whole.posterior.attrs["log_likelihood_calls"] - 21), method=method
        )
    kept = part.posterior.sizes["draw"]
    assert 25 < kept < 40
    assert np.array_equal(unknowns(part), unknowns(whole)[:, :kept])
    assert part.posterior.attrs["interrupted"] == 1


def test_ctrl_c_in_the_closing_check_loses_nothing(monkeypatch):
    whole, judge, handler = run(), result.judge, signal.getsignal(signal.SIGINT)

    def interrupted(*arguments, **options):
        signal.raise_signal(signal.SIGINT)
        return judge(*arguments, **options)

    monkeypatch.setattr(result, "judge", interrupted)
    assert np.array_equal(unknowns(run()), unknowns(whole))
    assert signal.getsignal(signal.SIGINT) is handler


def test_ctrl_c_in_the_warm_up_passes_through():
    with pytest.raises(KeyboardInterrupt):
        run(interrupted_at(20))


@pytest.mark.parametrize("method", ["exact", "pcn"])
@pytest.mark.parametrize(
    ("fail", "cause"),
    [
        (lambda: np.nan, "returned NaN"),
        (lambda: np.inf, "returned infinity"),
        (lambda: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_failing_likelihood_rejects_and_is_counted(method, fail, cause):
    limit = PROBLEM.mean[0]
    with pytest.warns(AestanWarning, match=rf"log_likelihood failed in \d+ of \d+ calls.*{cause}"):
        data = run(lambda u: fail() if u[0] > limit else PROBLEM.log_likelihood(u), method=method)
    assert unknowns(data)[..., 0].max() <= limit
    assert data.posterior.attrs["log_likelihood_failures"] > 0


def test_a_failing_gradient_is_reported_and_the_chains_still_move():
    with pytest.warns(AestanWarning, match="gradient failed"):
        data = run(gradient=lambda u: np.full(8, np.nan))
    assert unknowns(data).std(axis=1).min() > 0


def test_a_likelihood_that_always_raises_names_its_error():
    with pytest.raises(InputError, match=r"raised ValueError.*shape \(8,\)") as caught:
        run(lambda u: np.ones(5) @ u)
    assert isinstance(caught.value.__cause__, ValueError)


def test_initial_starts_a_chain_that_the_prior_cannot():
    def far_out(u):
        return 0.0 if u[0] > 9 else -np.inf

    with pytest.raises(InputError, match=r"returned -inf.*`initial`"):
        run(far_out)
    assert unknowns(run(far_out, initial=np.full(8, 10.0)))[..., 0].min() > 9


def test_a_likelihood_that_overwrites_its_argument_does_no_harm():
    def overwriting(u):
        value = PROBLEM.log_likelihood(u)
        u[:] = 0
        return value

    assert np.array_equal(unknowns(run(overwriting)), unknowns(run()))


def test_separate_modes_warn():
    starts = np.outer([-4, 4], np.ones(8))
    with pytest.warns(AestanWarning, match="have not mixed"):
        data = run(lambda u: -50 * (u[0] ** 2 - 16) ** 2, initial=starts, draws=500, method="pcn")
    assert data.posterior.attrs["converged"] == 0


def test_a_useless_coarse_model_warns():
    with pytest.warns(AestanWarning, match="nearly stuck.*coarse model"):
        run(coarse_log_likelihood=lambda u: -20 * np.sum((u - 8) ** 2), draws=300, warmup=300)


@pytest.mark.parametrize("method", ["exact", "pcn"])
def test_the_shortest_run_warns_that_it_cannot_be_checked(method):
    with pytest.warns(AestanWarning, match="cannot be computed"):
        assert unknowns(run(method=method, chains=1, draws=1, warmup=0)).shape == (1, 1, 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_likelihood": lambda u: u}, r"returned shape \(8,\).*one real number"),
        ({"log_likelihood": lambda u: None}, "returned None"),
        ({"log_likelihood": 3.0}, "Give a function"),
        ({"gradient": lambda u: u[:3]}, r"gradient returned shape \(3,\).*\(8,\)"),
        ({"coarse_log_likelihood": lambda u: u}, "coarse_log_likelihood returned shape"),
        (
            {"coarse_log_likelihood": lambda u: np.ones(3) @ u},
            "coarse_log_likelihood has no finite",
        ),
        ({"coarse_gradient": PROBLEM.gradient}, "needs a coarse model"),
        ({"method": "pcn", "gradient": PROBLEM.gradient}, "no use for `gradient`"),
        ({"autoencoder": "tanh"}, "no use for `autoencoder`"),
        ({"method": "ae-pcn", "autoencoder": "deep"}, "pca, linear, tanh"),
        ({"method": "ae-pcn", "warmup": 2}, "Raise `warmup`"),
        ({"method": "nuts"}, "exact, pcn, ae-pcn"),
        ({"initial": np.zeros(7)}, r"initial has shape \(7,\)"),
        ({"draws": 0}, "draws is 0"),
        ({"latent": 2.5}, "latent is 2.5"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


@pytest.mark.parametrize(
    ("mean", "covariance", "message"),
    [
        (0, [[1, 2], [2, 1]], "not positive definite"),
        (0, [[1, 1], [1, 1]], "not positive definite"),
        (0, [1, 0], "not positive definite"),
        (0, [[1, 0], [0.5, 1]], "not symmetric"),
        (0, np.ones((2, 3)), r"shape \(2, 3\)"),
        (0, [], r"shape \(0,\)"),
        (0, [1, np.nan], "covariance holds NaN"),
        ([0, 0, 0], np.eye(2), r"mean has shape \(3,\).* 2 unknowns"),
        ("zero", np.eye(2), "mean must be"),
    ],
)
def test_a_bad_prior_names_the_cause(mean, covariance, message):
    with pytest.raises(InputError, match=message):
        GaussianPrior(mean, covariance)


def test_the_result_survives_netcdf(tmp_path):
    import arviz

    data = run()
    data.to_netcdf(tmp_path / "draws.nc")
    loaded = arviz.from_netcdf(tmp_path / "draws.nc")
    assert np.array_equal(unknowns(loaded), unknowns(data))
    assert loaded.posterior.attrs["method"] == "exact"


def test_the_import_needs_no_extra_and_nothing_slow():
    heavy = "{'skfem', 'matplotlib', 'keras', 'arviz'}"
    script = f"import sys, aestan.inverse; print(sorted({heavy} & set(sys.modules)))"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert printed.stdout.strip() == b"[]"
