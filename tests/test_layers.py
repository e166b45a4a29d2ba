"""The contract of every layer, alone and in seeded random stacks."""

import json
from dataclasses import replace

import numpy as np
import pytest
import stanli
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, assert_stan_is_numpy, loaded

from aestan.common.settings import Settings
from aestan.layers import LAYERS as LEARNED
from aestan.layers import (
    Conditional,
    Dense,
    Differences,
    Effects,
    Funnel,
    Neural,
    Scale,
    Shrinkage,
    Sparse,
    Spline,
    Stretch,
    Subspace,
    Tanh,
    Triangular,
    Warp,
)
from aestan.layers.hidden import Hidden, Output
from aestan.layers.marginal import Marginal
from aestan.layers.stack import Stack
from aestan.sampling.decoder import decoder_for
from aestan.sampling.regression import find_regression
from aestan.sampling.target import Target
from aestan.stan.emit import emit_for_export
from aestan.storage.coupled import Coupled
from aestan.storage.record import Account, Layout, Record, State
from aestan.storage.schema import restored, stored

LAYERS = (*LEARNED, Coupled)
SIZE = 9
MODEL = """
data { matrix[10, 5] X; vector[10] y; }
parameters { real<lower=0> sigma; vector[5] beta; simplex[3] p; real a; }
model {
  sigma ~ gamma(3, 2); beta ~ normal(1, 2); p ~ dirichlet([1, 2, 3]'); a ~ cauchy(0, 1);
  y ~ student_t(4, a + X * beta, sigma);
}"""
DATA = {"X": np.random.default_rng(0).normal(size=(10, 5)), "y": np.linspace(-1, 1, 10)}


def axes(rng, size, count):
    return np.linalg.qr(rng.normal(size=(size, count)))[0]


def funnel(rng, n):
    shared = rng.permutation(n)[:2]
    shift, rates = rng.normal(size=(2, n, 2)) / 3
    shift[shared] = rates[shared] = 0
    return Funnel(rng.normal(size=n), shared, shift, shared[::-1], 1 + rng.random(2), rates), n


def neural(rng, n):
    head = n - rng.integers(2)
    shared, outward = rng.permutation(head)[:2], rng.normal(size=(2, head, 3)) / 3
    outward[:, shared] = 0
    return Neural(shared, rng.normal(size=(3, 2)), rng.normal(size=3), *outward), n


def warp(rng, n):
    head = n - rng.integers(2)
    return Warp(rng.normal(size=head) / 4, 0.7 + rng.random(head) / 2), n


def spline(rng, n):
    own, hinges = rng.permutation(n)[:2], (np.full(3, 2.0), np.arange(-1.0, 2))
    shape = rng.normal(size=2), 1 + rng.random(2), rng.uniform(-0.15, 0.5, (2, 3))
    return Spline(own, *shape, *hinges), n


def conditional(rng, n):
    shared, count = rng.permutation(n)[:2], rng.choice([0, 4])
    powers, precisions = rng.normal(size=(3, 2)) / 3, rng.random((n, 3))
    pulls = rng.normal(size=(n, count)) / 3
    if not count and rng.integers(2):  # one term per value, which has a fragment of its own
        precisions *= np.eye(3)[rng.integers(3, size=n)]
    powers[0], precisions[shared], pulls[shared] = 0, [1, 0, 0], 0
    features = rng.integers(3, size=(2, count))
    return Conditional(rng.normal(size=n), shared, powers, precisions, pulls, *features), n


def coupled(rng, n):
    shared, local = np.split(rng.permutation(n)[1:], [2])
    roots, powers = rng.normal(size=(2, n - 3, 2 * n)) / 3, rng.normal(size=(2, 2)) / 3
    pulls = rng.normal(size=(2, n - 3, 3)) / 3
    return Coupled(rng.normal(size=n), shared, local, powers, roots @ roots.mT, pulls), n


def differences(rng, n):
    shared, series = np.split(rng.permutation(n), [rng.integers(2)])
    return Differences(series, shared, rng.normal(size=(2, 2 * len(shared) + 1)) / 4), n


def shrinkage(rng, n):
    count, kinds = (2, 2) if n > 6 else (1, 1)
    own, partners, shared = np.split(rng.permutation(n), [count, count + count * kinds])
    scales = partners.reshape(count, kinds), rng.normal(size=kinds) / 2
    rates = rng.normal(size=(3, len(shared) + 1)) / 4
    return Shrinkage(own, *scales, shared, rates, *rng.random((3, count))), n


def effects(rng, n):
    size = 2 if n > 6 else 1
    groups, order = (n - 2 * size + 1) // size - (size == 1 and n > 2), rng.permutation(n)
    own, scales, angle, hubs = np.split(order, np.cumsum([size * groups, size, size - 1]))
    rates, roots = np.tri(size, k=-1) / 2, rng.normal(size=(groups, size, size))
    covariance = scales, np.full((size, size), angle.sum()), rates
    pulls, means = rng.normal(size=(2, own.size, 1 + len(hubs))) / 2
    data = hubs, (roots @ roots.mT).T, pulls, means[: rng.choice([0, own.size])]
    return Effects(*covariance, own.reshape(size, -1), *data), n


def sparse(rng, n):
    core, levels = rng.permutation(n)[:2], rng.integers(1, 4, size=n)
    levels[core] = 0
    is_link = (levels[:, None] > levels) & (rng.random((n, n)) < rng.choice([0, 0.5, 0.5, 1]))
    links = *np.nonzero(is_link), rng.normal(size=is_link.sum()) / 3
    basis = axes(rng, 2, 2) * (0.5 + rng.random(2))
    return Sparse(rng.normal(size=n), 0.5 + rng.random(n), core, basis, levels, *links), n


def triangular(rng, n):
    shared, core = rng.integers(1, 3, size=2)
    size, units = n - shared, 4 * shared + 3
    shape = (
        1 + rng.random(shared),
        rng.normal(size=(shared, 2)) / 12,
        np.full(2, 2.0),
        np.arange(2.0),
    )
    root = np.eye(shared) + np.tril(rng.normal(size=(shared, shared))) / 5
    marginal = Marginal(rng.normal(size=shared) / 3, root, rng.normal(size=shared) / 3, *shape)
    terms = rng.integers(1 + 5 * shared, size=(3, 4))
    hidden = Hidden(marginal, np.full(shared, 0.3), np.full(shared, -0.7), np.ones(shared), terms)
    ends = np.unique([*rng.integers(core, size + 1, size=2), size])
    levels = np.where(
        np.arange(size) < core, np.arange(size), core + ends.searchsorted(range(size), "right")
    )
    is_link = (levels[:, None] > levels) & (rng.random((size, size)) < rng.choice([0, 0.5, 1]))
    moving = np.flatnonzero(rng.random(is_link.sum()) < rng.choice([0, 0.5, 1]))
    outputs = [
        Output(
            base * rng.normal(size=rows),
            rng.normal(size=(rows, 2)) / 5,
            rng.normal(size=(2, units)) / 9,
        )
        for rows, base in ((size, 0.2), (size, 0.2), (size, 0.2), (len(moving), 0))
    ]
    links = *np.nonzero(is_link), rng.normal(size=is_link.sum()) / 3, moving
    place = *rng.normal(size=(2, size)) / 3, int(core), ends[ends > core]
    return Triangular(hidden, *outputs, *place, *links, rng.permutation(n)), n


def subspace(rng, n):
    start, size = [(0, n), (1, min(5, n - 1)), (n - 2, 2)][rng.integers(3)]
    basis = axes(rng, size, size - (n > 4))
    layer = Subspace(start, rng.normal(size=size), 0.5 + rng.random(size), basis, False)
    return layer, n - layer.dropped


# Each gives a random layer with n outputs, and its count of inputs.
EXAMPLES = {
    Conditional: conditional,
    Coupled: coupled,
    Dense: lambda rng, n: (Dense(axes(rng, n, n) * (0.5 + rng.random(n)), rng.normal(size=n)), n),
    Differences: differences,
    Effects: effects,
    Funnel: funnel,
    Neural: neural,
    Scale: lambda rng, n: (Scale(rng.normal(size=n), 0.5 + rng.random(n)), n),
    Shrinkage: shrinkage,
    Sparse: sparse,
    Spline: spline,
    Stretch: lambda rng, n: (Stretch(axes(rng, n, 2), 0.5 + rng.random(2)), n),
    Subspace: subspace,
    Tanh: lambda rng, n: (Tanh(rng.normal(size=n) / 3), n),
    Triangular: triangular,
    Warp: warp,
}


def stack_of(kinds, rng):
    layers, size = [], SIZE
    for kind in reversed(kinds):
        layer, size = EXAMPLES[kind](rng, size)
        layers.insert(0, layer)
    return Stack(tuple(layers)), rng.normal(size=(4, size)) / 2


def random_stack(seed):
    rng = np.random.default_rng(seed)
    return stack_of([LAYERS[at] for at in rng.integers(len(LAYERS), size=rng.integers(2, 5))], rng)


def jacobian(function, at):
    steps = 1e-6 * np.eye(len(at))
    return (function(at + steps) - function(at - steps)).T / 2e-6


def keeps_its_maths(stack, z):
    np.testing.assert_allclose(stack.encode(stack.decode(z)), z, atol=1e-6)
    slope = np.linspace(-1, 2, SIZE)

    def density(z):
        path = stack.path(z)
        return path.end @ slope + path.log_factor

    pulled = stack.path(z).pull(np.tile(slope, (len(z), 1)))
    np.testing.assert_allclose(pulled, [jacobian(density, at) for at in z], atol=1e-5, rtol=1e-5)
    for layer, x in zip(stack.layers, stack.path(z).inputs, strict=True):
        if isinstance(layer, Tanh):  # the paper's surface has no volume term
            continue
        volumes = [np.log(np.linalg.svd(jacobian(layer.decode, at))[1]).sum() for at in x]
        assert np.ptp(volumes - np.asarray(layer.log_jacobian(x))) < 1e-5
        if layer.is_linear:
            np.testing.assert_allclose(
                layer.push(x), layer.decode(x) - layer.decode(0 * x), atol=1e-9
            )


def is_stored_whole(stack, z):
    account = Account("", None, "", "", "", [], [])
    described, arrays = stored(Record(Settings(1), account, Layout(), "", State(z, None, stack)))
    again = restored(json.loads(json.dumps(described)), arrays, "").state.reduction
    np.testing.assert_array_equal(again.decode(z), stack.decode(z))


@pytest.fixture
def target(write, engine):
    problem = loaded(write(MODEL), DATA, engine)[0]
    return Target(problem, SIZE, find_regression(problem))


@pytest.mark.parametrize("kind", LAYERS)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**31))
def test_each_layers_maths_and_stored_form(kind, seed):
    stack, z = stack_of([kind], np.random.default_rng(seed))
    keeps_its_maths(stack, z)
    is_stored_whole(stack, z)


@pytest.mark.parametrize("seed", range(100))
def test_a_random_stacks_maths_and_stored_form(seed):
    keeps_its_maths(*random_stack(seed))
    is_stored_whole(*random_stack(seed))


def test_each_layer_of_format_2_keeps_its_meaning():
    with np.load(ROOT / "tests/fixtures/format-2-layers.npz") as file:
        state = restored(json.loads(str(file["described"])), file, "").state
        path = state.reduction.path(state.starts)
        np.testing.assert_allclose(path.end, file["decoded"], rtol=1e-8)
        np.testing.assert_allclose(path.log_factor, file["volume"], rtol=1e-8)


def test_stan_against_numpy_with_every_layer(target):
    stack, z = stack_of([*LAYERS, Dense], np.random.default_rng(0))
    program = target.load(stack, z)
    assert program.folded == ("beta" if target.problem.engine.folds else None)
    assert_stan_is_numpy(program, z)


@pytest.mark.parametrize("engine", ["embedded"])
@pytest.mark.parametrize("seed", range(40))
def test_stan_against_numpy_alone_and_in_stacks_and_exported(target, seed):
    rng = np.random.default_rng(seed)
    stack, z = stack_of([LAYERS[seed]], rng) if seed < len(LAYERS) else random_stack(seed)
    target = target if seed % 2 else replace(target, regression=None)
    program = target.load(stack, z)
    assert_stan_is_numpy(program, z)

    decoder = decoder_for(target.problem.program, stack, z.shape[1], target.regression)
    exported = stanli.Model(
        stan_code=emit_for_export(target.problem.program, decoder, []), data=DATA
    )
    gradients = [exported.log_prob_grad(at)[1] for at in z]
    np.testing.assert_allclose(gradients, program.model.log_density(z)[1], rtol=1e-7, atol=1e-8)


def test_the_contract_rejects_a_wrong_jacobian(monkeypatch):
    monkeypatch.setattr(Funnel, "log_jacobian", lambda *_: 0.0)
    with pytest.raises(AssertionError):
        keeps_its_maths(*stack_of([Funnel], np.random.default_rng(0)))
