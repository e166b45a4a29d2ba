"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021).

The numbers are ArviZ's, and the tests hold them to it. They are computed here, many columns at
a time, because importing ArviZ takes longer than a small fit.
"""

from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from aestan.common.arrays import Array, in_threads

FEWEST_DRAWS = 8
_COLUMNS_AT_ONCE = 32
_DIRECT_LAGS = 12
_ROUNDING = 16  # last digits, by which the diagonal of a correlation matrix may vary


@dataclass(frozen=True)
class Convergence:
    """One entry per column: NaN if it holds a NaN, or is constant but for rounding."""

    rhat: Array
    ess_bulk: Array
    ess_tail: Array


def convergence(draws: Array) -> Convergence:
    """Diagnose draws of shape (chains, draws, columns)."""
    _, count, columns = draws.shape
    if count < FEWEST_DRAWS or not columns:
        return Convergence(*np.full((3, columns), np.nan))
    batches = [draws[..., at : at + _COLUMNS_AT_ONCE] for at in range(0, columns, _COLUMNS_AT_ONCE)]
    return Convergence(*np.concatenate(in_threads(_diagnose, batches), axis=1))


def plain_rhat(draws: Array) -> Array:
    """Split R-hat without ranks: quick, and enough to tell whether chains have met."""
    half = draws.shape[1] // 2
    halves = draws[:, :half], draws[:, -half:]
    with np.errstate(all="ignore"):
        between = np.concatenate([part.mean(axis=1) for part in halves]).var(axis=0, ddof=1)
        ratio = between / np.concatenate([part.var(axis=1, ddof=1) for part in halves]).mean(axis=0)
        return np.sqrt(1 + np.where(np.isnan(ratio), np.inf, ratio))


def slowness(draws: Array) -> float:
    """Draws per effective draw, of the slowest value, from its jumps against its whole spread."""
    jumps = (np.diff(draws, axis=1) ** 2).mean(axis=(0, 1))
    with np.errstate(all="ignore"):
        return float(np.clip(np.nan_to_num(4 * draws.var(axis=(0, 1)) / jumps).max() - 1, 1, 200))


def ess_mean(draws: Array, *, splits: bool = True) -> Array:
    """The ESS that sets the Monte Carlo error of each column's mean."""
    if draws.shape[1] < FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan)
    with np.errstate(all="ignore"):
        return _ess(_split(draws) if splits else np.moveaxis(draws, 2, 0).astype(float))


def log_sd_error(draws: Array) -> Array:
    """The Monte Carlo error of each column's SD, as a share of it."""
    with np.errstate(all="ignore"):
        squares = ((draws - draws.mean(axis=(0, 1))) / draws.std(axis=(0, 1), ddof=1)) ** 2
        return squares.std(axis=(0, 1)) / np.sqrt(ess_mean(squares)) / 2


def _split(draws: Array) -> Array:
    """(chains, draws, columns) to (columns, 2 chains, draws / 2)."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    return np.ascontiguousarray(halves.transpose(2, 0, 1), dtype=float)


def _diagnose(draws: Array) -> Array:
    split = _split(draws)
    with np.errstate(all="ignore"):
        scores, ordered = normal_scores(split)
        last = ordered.shape[1] - 1
        median = (ordered[:, last // 2] + ordered[:, (last + 1) // 2]) / 2
        folded, _ = normal_scores(np.abs(split - median[:, None, None]))
        low, high = (
            _ess((split <= ordered[:, int(share * last), None, None]).astype(np.float32))
            for share in (0.05, 0.95)
        )
        table = np.array([np.fmax(_rhat(scores), _rhat(folded)), _ess(scores), np.fmin(low, high)])
        noise = np.nan_to_num(_ROUNDING * np.spacing(np.abs(median)))
        table[:, ~(ordered[:, -1] - ordered[:, 0] > noise)] = np.nan
    return table


@lru_cache(maxsize=4)
def _score_table(size: int) -> Array:
    """Normal scores of the ranks 1, 1.5, 2, ..., size."""
    quantile = NormalDist().inv_cdf
    ranks = np.arange(2, 2 * size + 1) / 2
    return np.array([quantile(p) for p in (ranks - 0.375) / (size + 0.25)], dtype=np.float32)


def normal_scores(split: Array) -> tuple[Array, Array]:
    """Each column's normal scores, with ties at their mean rank, and its sorted values."""
    flat = split.reshape(len(split), -1)
    size = flat.shape[1]
    order = (np.argsort(flat, axis=1) + size * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order].reshape(flat.shape)
    opens_run = np.ones(flat.shape, dtype=bool)
    opens_run[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    table = _score_table(size)
    scores = np.empty(flat.size, dtype=np.float32)
    if opens_run.all():
        scores[order] = np.tile(table[::2], len(flat))
    else:
        starts = np.flatnonzero(opens_run)
        lengths = np.diff(starts, append=flat.size)
        scores[order] = np.repeat(table[2 * (starts % size) + lengths - 1], lengths)
    return scores.reshape(split.shape), ordered


def _rhat(split: Array) -> Array:
    count = split.shape[2]
    within = split.var(axis=2, ddof=1).mean(axis=1)
    between = split.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(between / within + (count - 1) / count)


def _ess(split: Array) -> Array:
    _, chains, count = split.shape
    means = split.mean(axis=2, keepdims=True)
    centred = split - means
    between = means[..., 0].var(axis=1, ddof=1)
    lags = 2 * ((count - 1) // 2)

    # Well-mixed columns end their sum within a few lags; only the others pay for an FFT.
    first = [
        np.vecdot(centred[..., lag:], centred[..., : count - lag]).mean(axis=1) / count
        for lag in range(min(_DIRECT_LAGS, lags))
    ]
    time, ended = _autocorrelation_time(np.stack(first, axis=1), between, count)
    if not ended.all():
        spectrum = np.fft.rfft(centred[~ended], 1 << (2 * count - 1).bit_length())
        power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
        covariance = np.fft.irfft(power)[:, :lags] / count
        time[~ended], _ = _autocorrelation_time(covariance, between[~ended], count)
    return chains * count / np.maximum(time, 1 / np.log10(chains * count))


def _autocorrelation_time(covariance: Array, between: Array, count: int) -> tuple[Array, Array]:
    """Geyer's initial monotone sequence, and whether it ended within the given lags."""
    variance = covariance[:, :1].astype(float)
    correlation = 1 - (variance * count / (count - 1) - covariance) / (variance + between[:, None])
    correlation[:, 0] = 1
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    stops = ~(pairs > 0)
    ended = stops.any(axis=1)
    stop = np.where(ended, stops.argmax(axis=1), pairs.shape[1] - 1)
    before_stop = np.arange(pairs.shape[1]) < stop[:, None]
    total = np.where(before_stop, np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1)
    time = 2 * total - 1 + np.maximum(correlation[np.arange(len(stop)), 2 * stop], 0)
    return np.where(variance[:, 0] + between > 0, time, np.nan), ended
