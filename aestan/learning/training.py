"""Layers that Keras trains, for posteriors that no closed form has straightened."""

from dataclasses import replace

import numpy as np

from aestan.autoencoder import keras_models
from aestan.autoencoder.keras_backend import import_in_background
from aestan.autoencoder.misfit import Presamples, balanced_scale
from aestan.common.arrays import Array
from aestan.engines.base import ChainDied
from aestan.layers import Scale
from aestan.layers.stack import Stack
from aestan.learning.hierarchy import hierarchy
from aestan.learning.rounds import FIRST_DEPTH, Round, Rounds
from aestan.learning.stacks import best_coordinates
from aestan.sampling import cost
from aestan.sampling.target import BadRewrite

_MOST_TURNED, _MOST_TRAINED = 200, 700  # values
_STEPS, _TIMES = 2000, 3
_PER_STEP, _PER_ENTRY = 1e-3, 1.2e-8  # seconds of training
_FEWEST_SAMPLES, _ROUND = 800, 800
_SLOW, _DIVERGING = 8.0, 0.01  # draws per effective draw, and a share of the draws
_BETTER = 0.7
_NUDGE = 1e-3


def trained(rounds: Rounds, best: Round) -> Round:
    """Trains and draws in turn, since better draws teach more. Returns the best round of all."""
    target, settings, size = rounds.target, rounds.settings, rounds.target.dimension
    shared = hierarchy(target).shared
    if settings.autoencoder == "pca" or not 0 < len(shared) < size <= _MOST_TRAINED:
        return best
    samples, last = best.samples, best
    for number in range(_TIMES):
        price = _STEPS * (_PER_STEP + _PER_ENTRY * size**2) + cost.KERAS_SECONDS * (not number)
        # What it would take to reach, as things are, the ESS that good coordinates give.
        loss = settings.chains * settings.draws / 3 * best.effective_price
        is_poor = best.slowness > _SLOW or best.diverged > _DIVERGING
        if not (is_poor and (number or loss > price) and rounds.affords(price)):
            break
        import_in_background()
        if len(samples) < _FEWEST_SAMPLES:
            last = rounds.again(best, _ROUND)
            samples = samples.followed_by(last.samples)
        rounds.spent += price
        if not (new := _trained_round(rounds, last, samples, shared)):
            break
        samples = samples.followed_by(new.samples)
        if new.effective_price > _BETTER * best.effective_price and new.diverged >= best.diverged:
            break
        best = last = replace(new, samples=samples)
    return best


def _trained_round(rounds: Rounds, last: Round, samples: Presamples, shared: Array) -> Round | None:
    walk = last.walk
    walk = replace(walk, step_size=np.full(len(walk.points), rounds.target.dimension**-0.25))
    try:
        with np.errstate(all="ignore"):
            later = flow(samples, last.stack, shared, rounds.settings.seed)
            seen = samples.behind(later)
        if not (np.isfinite(seen.points).all() and np.isfinite(seen.gradients).all()):
            return None
        coordinates = best_coordinates(rounds.target, seen, later)
        new = rounds.run(coordinates, later, walk, _ROUND, FIRST_DEPTH)
        return replace(new, kept=later)
    except (BadRewrite, ChainDied, np.linalg.LinAlgError):
        return None


def flow(samples: Presamples, earlier: Stack, shared: Array, seed: int) -> Stack:
    """Its basis starts as what the `earlier` layers do at their centre."""
    points, size = samples.points, samples.points.shape[1]
    scale = balanced_scale(points, samples.gradients)
    scale[shared] = points[:, shared].std(axis=0)
    outer = Stack((Scale(points.mean(axis=0), scale),))
    seen, is_shared = samples.behind(outer), np.isin(np.arange(size), shared)
    centre, moves = np.median(earlier.encode(points), axis=0), _NUDGE * np.eye(size)
    slopes = (earlier.decode(centre + moves) - earlier.decode(centre - moves)) / (
        2 * _NUDGE * scale
    )
    basis = _triangular(slopes.T, seen.points, is_shared)
    pairs = np.stack([seen.points, seen.gradients], axis=1)
    found = keras_models.train_flow(
        pairs, basis, 1.0 * is_shared, size <= _MOST_TURNED, _STEPS, seed
    )
    return found + outer


def _triangular(slopes: Array, points: Array, is_shared: Array) -> Array:
    """The nearest basis that leaves the shared values alone, and whitens the others given them."""
    local, basis = ~is_shared, np.eye(len(slopes))
    moving = np.linalg.qr(slopes[is_shared].T)[0]
    left, _, right = np.linalg.svd((basis - moving @ moving.T)[:, local], full_matrices=False)
    basis[np.ix_(local, local)] = slopes[local] @ left @ right
    basis[np.ix_(local, is_shared)] = np.linalg.lstsq(points[:, is_shared], points[:, local])[0].T
    return basis
