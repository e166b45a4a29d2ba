"""The check for tails that no chain reached."""

import numpy as np
import pytest
from scipy import stats
from shifting import shifted
from support import chains, loaded, matches

import aestan
from aestan.diagnostics import tails
from aestan.diagnostics.convergence import convergence
from aestan.diagnostics.priors import Priors
from aestan.learning.basis import following
from aestan.pipeline.necks import plateaus
from aestan.sampling.draws import Drawer
from aestan.sampling.target import Target
from aestan.stan.program import Program
from aestan.stan.source import Source

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")

COLUMNS = np.arange(3)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("known", [stats.norm(), stats.gumbel_l(), stats.t(3)])
def test_right_draws_raise_no_alarm(known, seed):
    draws = known.rvs((4, 1000, 3), random_state=np.random.default_rng(seed))
    assert not tails.unreached(draws, COLUMNS, lambda x: known.logpdf(x).sum(axis=1)).any()


def test_a_missing_neck_of_one_percent_is_found():
    known, shares = stats.gumbel_l(), np.random.default_rng(0).random((4, 1000, 3))
    shares[..., 1] = 0.01 + 0.99 * shares[..., 1]
    found = tails.unreached(known.ppf(shares), COLUMNS, lambda x: known.logpdf(x).sum(axis=1))
    assert found == pytest.approx([0, 0.01, 0], abs=0.002)


def test_a_long_low_plateau_is_followed_to_its_end():
    def density(x):
        return np.log(0.7 * stats.norm.pdf(x[:, 0]) + 0.3 * stats.uniform.pdf(x[:, 0], -800, 800))

    draws = np.random.default_rng(0).normal(size=(4, 1000, 1))
    with np.errstate(divide="ignore"):
        assert 0.15 < tails.unreached(draws, np.arange(1), density)[0] < 0.3


GROUPS = """data { vector[30] y; } parameters { real mu; real<lower=0> tau; vector[30] effect; }
model { mu ~ normal(0, 5); tau ~ %s; %s }"""
SPELLINGS = (
    "effect ~ normal(mu, tau); y ~ normal(effect, 1);",
    "effect ~ std_normal(); y ~ normal(mu + tau * effect, 1);",
)


@pytest.mark.parametrize("spelling", SPELLINGS, ids=["centred", "non-centred"])
@pytest.mark.parametrize(("shape", "sd"), [(0.002, 1.6), (0.002, 2.5), (1, 1.6)])
def test_the_mass_of_a_plateau_next_to_zero_is_that_of_quadrature(spelling, shape, sd):
    """The draws are exact, but for their keeping above 0.2."""
    rng, t = np.random.default_rng(shifted(0)), np.r_[-5000:-20, -20:3:0.005]
    y = sd * stats.zscore(np.random.default_rng(0).normal(size=30))
    variance = 1 + np.exp(2 * t)
    heights = shape * (t - np.exp(t)) - 15 * (np.log(variance) + sd**2 / variance)
    mass = np.exp(heights - heights.max()) * np.gradient(t) / np.sqrt(30 / variance + 1 / 25)
    kept = mass * (t > np.log(0.2))
    tau = np.exp(rng.choice(t, (4, 1000, 1), p=kept / kept.sum()))
    mu = rng.normal(0, (30 / (1 + tau**2) + 1 / 25) ** -0.5)
    z = rng.normal((y - mu) * tau / (1 + tau**2), (1 + tau**2) ** -0.5)
    draws = np.dstack([mu, np.log(tau), z if "std_normal" in spelling else mu + tau * z])
    problem, _ = loaded(GROUPS % (f"gamma({shape}, {shape})", spelling), {"y": y})
    with np.errstate(all="ignore"):
        found = plateaus(Target(problem, 32), draws)
    right = mass[t < -10].sum() / mass.sum()
    assert np.flatnonzero(found).tolist() == [1] * int(right > 0.01)
    assert right < 0.01 or right / 2 < found[1] < 2 * right


@pytest.mark.parametrize(("sd", "is_right"), [(1.6, False), (3, True)])
def test_a_vague_prior_on_a_scale_fails_a_fit_only_if_it_puts_mass_at_zero(sd, is_right):
    y = sd * stats.zscore(np.random.default_rng(0).normal(size=30))
    for seed in range(3):
        fit = aestan.fit(GROUPS % ("gamma(0.002, 0.002)", SPELLINGS[0]), {"y": y}, seed=seed)
        assert fit.ok if is_right else fit.warnings


def test_the_neck_of_a_series_whose_shocks_take_over_from_its_noise_is_reached():
    program = """data { vector[80] y; } parameters { vector[80] level; real<lower=0> step, noise; }
    model {
      step ~ std_normal(); noise ~ std_normal();
      level ~ normal(append_row(0, level[:79]), step); y ~ normal(level, noise);
    }"""
    rng, sums = np.random.default_rng(3), np.tril(np.ones((80, 80)))
    y = sums @ rng.normal(size=80) + 0.6 * rng.normal(size=80)
    sizes, axes = np.linalg.eigh(sums @ sums.T)
    step, noise = np.ogrid[0.3:2:0.01, 0.001:2:0.002]
    variance = step[..., None] ** 2 * sizes + noise[..., None] ** 2
    heights = -((np.log(variance) + (y @ axes) ** 2 / variance).sum(2) + step**2 + noise**2) / 2
    mass = np.exp(heights - heights.max()).sum(axis=0).cumsum()
    lowest = noise[0, np.searchsorted(mass, 0.01 * mass[-1])]
    fits = [aestan.fit(program, {"y": y}, seed=seed) for seed in range(6)]
    clean = [chains(fit, "noise") < lowest for fit in fits if not fit.warnings]
    assert len(clean) >= 4
    assert matches(np.concatenate(clean), 0.01, 0.0995)


def test_a_fit_whose_chains_turn_back_early_names_the_scale(monkeypatch):
    program = """data { vector[40] y; } parameters { vector[40] z; real<lower=0> tau; }
    model { tau ~ std_normal(); z ~ std_normal(); y ~ normal(tau * z, 1); }"""
    data, draw = {"y": np.random.default_rng(0).normal(0, 1.1, 40)}, Drawer._draw
    assert not any("no draw reached" in text for text in fitted(program, data).warnings)

    def turned_back(drawer, walk, count):
        block = draw(drawer, walk, count)
        log_tau = drawer.plan.stack.decode(block.points)[..., -1]
        for chain, is_deep in zip(block.points, log_tau < -3, strict=True):
            chain[is_deep] = chain[~is_deep][: is_deep.sum()]
        return block

    monkeypatch.setattr(Drawer, "_draw", turned_back)
    missed = fitted(program, data)
    for result in (missed, aestan.resume(missed, draws=1010)):  # a few more draws mend nothing
        assert sum("a tail of tau that no draw reached" in text for text in result.warnings) == 1


def fitted(program, data):
    return aestan.fit(program, data, method="full", seed=1)


@pytest.mark.parametrize("drops_rounding", [True, False])
def test_a_walk_that_may_stand_still_is_followed_down_to_tiny_steps(monkeypatch, drops_rounding):
    program = """data { vector[25] y; } parameters { vector[25] level; real<lower=0> tau; }
    model { tau ~ gamma(0.2, 1); level[2:] ~ normal(level[:24], tau); y ~ normal(level, 1); }"""
    lowest = 1e-9  # far below it, the levels' rounding swamps their steps: 1% of the mass is lost
    y, steps = np.random.default_rng(0).normal(size=25), np.diff(np.eye(25), axis=0)
    (noise, axes), t = np.linalg.eigh(steps @ steps.T), np.linspace(np.log(lowest), 2, 4000)
    sd = np.sqrt(np.exp(2 * t)[:, None] + noise)
    mass = stats.norm.pdf(axes.T @ steps @ y, 0, sd).prod(axis=1) * np.exp(0.2 * t - np.exp(t))
    twentieth = np.exp(np.interp(0.05, mass.cumsum() / mass.sum(), t))
    if not drops_rounding:
        monkeypatch.setattr(following, "_ROUNDING", 0)
    tau = aestan.fit(program, {"y": y}, seed=1, draws=2000).stan_variable("tau").reshape(4, -1, 1)
    error = np.sqrt(0.05 * 0.95 / max(convergence(tau).ess_tail[0], 400))
    assert (abs((tau[tau > lowest] < twentieth).mean() - 0.05) < 4 * error) == drops_rounding


@pytest.mark.parametrize(
    ("prior", "is_ordinary"),
    [
        *((prior, True) for prior in ("gamma(25, 2.5)", "weibull(1.5, 1)", "normal(0, 1)")),
        *((prior, False) for prior in ("gamma(0.001, 0.001)", "gamma(1e-3, 1)", "gamma(k, 1)")),
    ],
)
def test_only_a_prior_that_can_pile_up_at_zero_is_searched_for_a_plateau(prior, is_ordinary):
    text = f"data {{ real k; }} parameters {{ real<lower=0> s; }} model {{ s ~ {prior}; }}"
    assert Priors(Program(Source(text))).has_ordinary_prior("s") == is_ordinary
