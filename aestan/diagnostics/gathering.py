"""The region in which divergences gather, if there is one."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import normal_scores
from aestan.diagnostics.geometry import evenly
from aestan.diagnostics.places import Places

_FALSE_ALARMS = 0.001  # over all parameters
_FEWEST, _SCREENING, _RANKED_AMONG, _TESTED = 3, 48, 128, 12
_ENRICHED = 1.5  # times the region's share of all draws


@dataclass(frozen=True)
class Gathering:
    name: str
    is_high: bool
    bound: float
    inside: int  # of the `total` divergences
    total: int
    share: float  # of all draws

    def __str__(self) -> str:
        count = f"All {self.total}" if self.inside == self.total else f"{self.inside} of them"
        side = "above" if self.is_high else "below"
        share = f"{self.share:.0%}" if self.share > 0.01 else "under 1%"
        return f"{count} have {self.name} {side} {self.bound:.15g}, as {share} of all draws do."


def gathering(names: list[str], table: Array, counts: Array) -> Gathering | None:
    """From (chains, draws, values), and each draw's count of divergences.

    Both come in runs, so a value's normal scores at the divergences are set against those at every
    shift of the divergences in time. Each variable has an equal part of the false alarms.
    """
    flat, counts = table.reshape(-1, table.shape[2]), counts.ravel().astype(int)
    begins = np.diff(counts > 0, prepend=False) & (counts > 0)
    if begins.sum() < _FEWEST:
        return None
    variables = Places(names).variables.values()
    tests = np.concatenate([np.full(len(own), 2 * len(own) * len(variables)) for own in variables])
    columns = np.argsort(np.log(tests) - _screened(flat, begins) ** 2 / 2)[:_TESTED]
    scores = normal_scores(flat[:, columns].T[:, None])[0][:, 0]
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True))
    sums = np.fft.irfft(spectrum * np.fft.rfft(begins).conj(), len(flat))
    z = sums[:, 0] / (sums.std(axis=1) + 1e-3)
    limits = [-NormalDist().inv_cdf(_FALSE_ALARMS / count) for count in tests[columns]]
    if not (margins := np.abs(z) - limits)[best := margins.argmax()] > 0:
        return None
    with np.errstate(all="ignore"):  # a value may have run off to the largest float
        return _region(names[columns[best]], flat[:, columns[best]], counts, bool(z[best] > 0))


def _screened(flat: Array, begins: Array) -> Array:
    """A rough z for every column, at little cost."""
    usual, rows = flat[evenly(len(flat), _RANKED_AMONG)], np.flatnonzero(begins)
    rows = rows[evenly(len(rows), _SCREENING)]
    leans = [(usual < flat[row]).mean(axis=0) - (usual > flat[row]).mean(axis=0) for row in rows]
    return np.asarray(np.sum(leans, axis=0) * np.sqrt(3 / len(rows)))


def _region(name: str, values: Array, counts: Array, is_high: bool) -> Gathering | None:
    """Of the tails with at least half of the divergences, the one that sets them apart best."""
    sign = -1 if is_high else 1
    values, total = sign * values, int(counts.sum())
    order = np.argsort(values, kind="stable")
    caught, shares = counts[order].cumsum() / total, np.arange(1, len(values) + 1) / len(values)
    edge = values[order[np.where(caught >= 0.5, caught - shares, -1).argmax()]]
    # Outward, to the fewest digits that take in few more draws.
    for digits in range(2, 16):
        unit = 10.0 ** (np.floor(np.log10(abs(edge) + 1e-300)) + 1 - digits)
        bound = float(f"{(np.floor(edge / unit) + 1) * unit:.{digits}g}")
        if (values < bound).sum() <= 1.1 * (values <= edge).sum():
            break
    inside, share = int(counts[values < bound].sum()), float((values < bound).mean())
    found = Gathering(name, is_high, sign * bound, inside, total, share)
    return found if np.isfinite(bound) and inside > _ENRICHED * share * total else None
