"""Learning from probed curvature: each step against a known Hessian, and whole fits."""

import numpy as np
import pytest
from scipy import sparse
from support import chains, loaded

import aestan
from aestan.autoencoder.misfit import Presamples
from aestan.layers import Conditional, Differences, Funnel, Shrinkage, Sparse, Triangular
from aestan.layers.stack import Stack
from aestan.learning.basis.bases import sparse_basis
from aestan.learning.basis.drift import drift
from aestan.learning.basis.expansion import expansion
from aestan.learning.basis.rescaling import centring
from aestan.learning.hierarchy import hierarchy
from aestan.learning.probing import Probe
from aestan.learning.shrinkage import formulas
from aestan.learning.sparsity import find_sparsity
from aestan.sampling.target import Target
from benchmarks.calibration.catalogue import generate
from benchmarks.calibration.judge import worst_gap

NONE = np.zeros(0, int)


def steps(size, order=1):
    return np.diff(np.eye(size), order, axis=0)


def grid(rng, side=20):
    line, unit = steps(side).T @ steps(side), np.eye(side)
    return np.kron(line, unit) + np.kron(unit, line) + np.diag(rng.exponential(0.02, side**2))


def crossed(rng):
    effects = [np.eye(count)[rng.integers(count, size=1500)] for count in (370, 27)]
    design = np.hstack([*effects, 1 + rng.normal(size=(1500, 3))])
    return design.T @ design + np.eye(400)


def in_odd_units(rng):
    units = 10 ** rng.uniform(-4, 4, 400)
    return grid(rng) * np.outer(units, units)


PRECISIONS = {
    "grid": grid,
    "grid with a soft sum": lambda rng: grid(rng) + 0.3,
    "grid in odd units": in_odd_units,
    "smooth trend": lambda rng: 1e4 * steps(400, 2).T @ steps(400, 2) + np.eye(400),
    "crossed effects": crossed,
    "independent": lambda rng: np.diag(1 + rng.random(400)),
}


def gaussian(precision):
    """A probe of it, and the count of gradients so far."""
    count = [0]

    def evaluate(points):
        count[0] += len(points)
        return np.zeros(len(points)), -points @ precision

    spread = precision.diagonal() ** -0.5
    return Probe(evaluate, 0.1 * spread, spread, NONE, {}), count


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", PRECISIONS)
def test_a_sparse_hessian_is_read_from_few_gradients_and_whitened(kind, seed):
    precision = PRECISIONS[kind](np.random.default_rng(seed))
    probe, count = gaussian(precision)
    sparsity = find_sparsity(probe, [slice(0, 400)])
    count[0] = 0
    found = expansion(probe, sparsity)
    assert count[0] < 50

    units = np.outer(probe.spread, probe.spread)
    read = np.array([sparsity.times(found.precisions[0], unit) for unit in np.eye(400)])
    np.testing.assert_allclose(read * units, precision * units, atol=1e-6)

    stack = sparse_basis(probe, found, sparsity).stack
    moves = stack.push(np.eye(400))
    curvatures = np.linalg.eigvalsh(moves @ precision @ moves.T)
    assert 0.3 < curvatures.min() < curvatures.max() < 3
    assert len(stack.layers[-1].links) < 16 * 400


@pytest.mark.parametrize("seed", range(6))
def test_pools_find_every_link_of_long_variables_from_few_gradients(seed):
    rng, size = np.random.default_rng(seed), 3000
    half = sparse.random_array((size, size), density=0.1 * seed / size, rng=rng).toarray()
    half[:5] = rng.random((5, size))  # shared values
    half[5:100, 100:] = np.eye(95)[rng.integers(95, size=size - 100)].T  # a crossed factor
    half[5:100] *= np.where(rng.random(size) < 0.9, 1, 1e-3)  # of which some links are faint
    half[-1, rng.choice(size, 60)] = 1  # a value that is unlike the rest of its variable
    precision = sparse.csr_array(half + half.T + 50 * np.eye(size))
    probe, count = gaussian(precision)
    sparsity = find_sparsity(probe, [slice(0, 5), slice(5, 100), slice(100, size)])
    assert count[0] < size / 4
    found = sparsity.matrix(np.ones(len(sparsity.rows))).toarray() > 0
    assert found[precision.nonzero()].all()
    assert found.sum() < 1.01 * precision.nnz


def test_a_value_with_few_links_keeps_its_faint_ones_though_it_was_only_pooled():
    places = np.arange(8000) % 70, np.arange(70, 8070)
    half = sparse.csr_array((np.full(8000, 1e-3), places), (8070, 8070))
    probe, count = gaussian(half + half.T + 50 * sparse.eye_array(8070))
    sparsity = find_sparsity(probe, [slice(0, 70), slice(70, 8070)])
    assert count[0] < 300
    assert len(sparsity.rows) >= 8070 + 8000


@pytest.mark.parametrize("seed", range(10))
def test_colours_keep_the_entries_of_a_random_pattern_apart(seed):
    half = sparse.random_array((300, 300), density=0.01, rng=np.random.default_rng(seed)).toarray()
    half[:seed] = 0.05
    precision = half + half.T + 20 * np.eye(300)
    probe = gaussian(precision)[0]
    sparsity = find_sparsity(probe, [])
    read = sparsity.matrix(expansion(probe, sparsity).precisions[0]).toarray()
    np.testing.assert_allclose(read, precision, atol=1e-6)


def test_a_dense_hessian_is_given_up_early():
    root = np.random.default_rng(0).normal(size=(400, 400))
    probe, count = gaussian(root @ root.T)
    assert find_sparsity(probe, [slice(0, 400)]) is None
    assert count[0] < 30


@pytest.fixture
def probed(write):
    """The target of a program with `y` as data, and points around zero with their gradients."""

    def probed(parameters, model, size=60, spread=0.1):
        text = f"data {{ int N; vector[N] y; }} parameters {{ {parameters} }} model {{ {model} }}"
        rng = np.random.default_rng(0)
        problem, starts = loaded(write(text), {"N": size, "y": rng.normal(1, 1, size)})
        target = Target(problem, starts.shape[1])
        points = rng.normal(0, spread, (40, target.dimension))
        return target.probe, Presamples(points, target.gradients(points)), hierarchy(target)

    return probed


@pytest.mark.parametrize(
    ("model", "powers"),
    [
        ("x ~ std_normal(); y ~ normal(m + s * x, 1);", [0, 2, 0]),
        ("x ~ normal(0, 3); y ~ student_t(4, m + s * sqrt(t) * x, 1);", [0, 2, 1]),
        ("x[2:N] - x[1:N - 1] ~ std_normal(); y ~ normal(s * x, t);", [0, 2, 0]),
        ("x ~ normal(m, s); y ~ normal(x, t);", None),
        ("x ~ std_normal(); y ~ normal(m + x, inv_sqrt(s));", None),
    ],
)
def test_scales_that_multiply_an_effect_are_told_from_all_others(probed, model, powers):
    stack = centring(*probed("real m; real<lower=0> s; real<lower=0> t; vector[N] x;", model))
    if powers is None:
        assert not stack
    else:
        [layer] = stack.layers
        np.testing.assert_allclose(layer.precisions[3:] @ layer.powers, [powers] * 60)


@pytest.mark.parametrize(
    ("declared", "step", "at_two"),
    [
        ("real p;", "h[t - 1]", [1]),
        ("real p;", "2 * h[t - 1] - h[t - 2]", [2, -1]),
        ("real p;", "(0.7 + p / 10) * h[t - 1]", [0.9]),
        ("real<lower=-1, upper=1> p;", "(0.8 + p / 10) * h[t - 1]", [0.8 + np.tanh(1) / 10]),
    ],
)
def test_a_series_recursion_is_found_for_any_value_of_its_coefficient(
    probed, declared, step, at_two
):
    model = f"vector[N] h = x; for (t in 3:N) h[t] += {step}; x ~ std_normal(); y ~ normal(h, 1);"
    [layer] = centring(*probed(f"{declared} vector[N] x;", model)).layers
    impulse = np.zeros(61)
    impulse[[0, 10]] = 2, 1
    np.testing.assert_allclose(-layer.decode(impulse)[11:][: len(at_two)], at_two, atol=1e-4)


def test_many_short_walks_in_one_variable_are_found(probed):
    model = """vector[N] h = x; for (t in 2:N) if (t % 23) h[t] += h[t - 1];
    x ~ std_normal(); y ~ normal(h, 1);"""
    [layer] = centring(*probed("vector[N] x;", model, size=230)).layers
    assert layer.coefficients.tolist() == [[1]]


@pytest.mark.parametrize("term", ["sum(x) ~ normal(0, 0.1);", "x[2:N] ~ normal(x[1:N - 1], 1);"])
def test_other_couplings_are_not_taken_for_a_recursion(probed, term):
    assert not centring(*probed("vector[N] x;", f"{term} y ~ normal(x, 1);"))


def test_draws_mend_a_scale_that_curvature_got_wrong():
    """The values are exp(t) wide, where the layer has them follow t half as fast."""
    rng = np.random.default_rng(0)
    t, white = rng.normal(0, 0.2, (200, 1)), rng.normal(size=(200, 100))
    by_t = (white**2 - 1).sum(axis=1, keepdims=True) - t / 0.04
    samples = Presamples(np.hstack([t, white * np.exp(t)]), np.hstack([by_t, -white / np.exp(t)]))

    def following(power):
        precisions, powers = np.eye(2)[[0] + [1] * 100], np.array([[0], [power]])
        arrays = np.zeros(1, int), powers, precisions, np.zeros((101, 0)), NONE, NONE
        return Stack((Conditional(np.zeros(101), *arrays),))

    mended = drift(samples, following(-1)) + following(-1)
    assert mended.has(Funnel)
    assert samples.behind(mended).gradients[:, 0].var() == pytest.approx(25, rel=0.3)
    assert not drift(samples, following(-2))


@pytest.mark.parametrize(
    ("width", "formula"),
    [
        ("g * u", lambda g, c, u, v: g * u),
        ("g * u .* sqrt(v)", lambda g, c, u, v: g * u * v**0.5),
        (
            "g * u ./ sqrt(1 + square(g * u) / c)",
            lambda g, c, u, v: ((g * u) ** -2 + 1 / c) ** -0.5,
        ),
    ],
)
def test_the_formula_of_local_scales_is_found_exactly(probed, width, formula):
    declared = "real<lower=0> g, c, s; vector[N] x; vector<lower=0>[N] u, v;"
    model = f"x ~ std_normal(); u ~ cauchy(0, 1); y ~ normal(x .* ({width}), s);"
    [layer] = formulas(*probed(declared, model, spread=1))
    points = np.random.default_rng(1).normal(0, 2, (5, 183))
    g, c, s, _, u, v = np.split(np.exp(points), [1, 2, 3, 63, 123], axis=1)
    spike, slab, data = layer.terms(points)
    for ratio in ((spike + slab) ** -0.5 / formula(g, c, u, v), data * s**2):
        np.testing.assert_allclose(ratio, ratio.mean(), rtol=1e-3)


def test_local_scales_are_found_in_a_longer_vector_and_beside_group_effects(probed):
    declared = "real<lower=0> g, tau; vector[N] x; vector<lower=0>[N + 3] u; vector[N + 9] z;"
    model = """x ~ std_normal(); z ~ std_normal(); u ~ cauchy(0, 1);
    y ~ normal(g * x .* head(u, N) + tau * head(z, N), 1);"""
    [layer] = formulas(*probed(declared, model, spread=1))
    points = np.random.default_rng(1).normal(0, 2, (5, 194))
    ratio = sum(layer.terms(points)[:2]) ** -0.5 / np.exp(points[:, :1] + points[:, 62:122])
    np.testing.assert_allclose(ratio, ratio.mean(), rtol=1e-3)


def test_a_positive_vector_that_scales_nothing_gives_no_shrinkage(probed):
    model = "x ~ std_normal(); u ~ exponential(1); y ~ normal(x + u, 1);"
    assert not formulas(*probed("vector[N] x; vector<lower=0>[N] u;", model))


def judged(draws_of, problem):
    quantities = problem.quantities
    draws = {name: np.atleast_3d(draws_of(q.variable)) for name, q in quantities.items()}
    for name, q in quantities.items():
        own = draws[name]
        columns = len(q.exact.mean)
        draws[name] = own[..., :columns] if q.combinations is None else own @ q.combinations.T
    return worst_gap(draws, {name: q.exact for name, q in quantities.items()})


@pytest.mark.parametrize(
    ("number", "layer"),
    [
        (301, Triangular),
        (302, Differences),
        (303, Differences),
        (304, Differences),
        (304, Sparse),
        (307, Triangular),
        (308, Shrinkage),
    ],
)
def test_a_stiff_model_is_sampled_exactly_and_in_few_steps(write, only_learners, number, layer):
    only_learners(*["basis"] if layer is Sparse else ["shrinkage", "general"])
    problem = generate(number)
    fit = aestan.fit(write(problem.program), problem.data, seed=1, engine="embedded")
    assert fit.ok
    assert fit._record.plan.stack.has(layer)
    assert fit._record.stats["n_steps"].mean() < 32
    gap = judged(lambda name: chains(fit, name), problem)
    assert not gap.wrong, gap
    assert judged(lambda name: 1.15 * chains(fit, name), problem).wrong
