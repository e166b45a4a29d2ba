"""PSIS-LOO (Vehtari, Gelman and Gabry 2017) of a fit's pointwise log likelihood, by ArviZ."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import ess_mean
from aestan.output.arviz_data import pointwise_loo
from aestan.storage.record import Record

FEWEST_DRAWS = 100  # for the fit of the weights' tail

_CASES_AT_ONCE, _CASES_FOR_ESS = 2000, 200


@dataclass(frozen=True)
class Loo:
    elpd: float
    error: float
    parameters: float  # the effective number
    pareto_k: Array  # of each case
    limit: float  # on a k that can be trusted, at this number of draws


def log_likelihoods(record: Record) -> dict[str, Array]:
    """As (chain, draw, ...), with more than one case. They are what ArviZ's group would hold."""
    shown = record.shown
    names = [name for name in shown if record.layout.place(name)[0] == "log_likelihood"]
    names = names or ["log_lik"] * ("log_lik" in shown)
    return {name: shown[name] for name in names if shown[name][0, 0].size > 1 and record.stats}


def loo(log_likelihood: Array) -> Loo:
    """Of finite values. A case that does not vary needs no weights, and gets a k of 0."""
    values = log_likelihood.reshape(*log_likelihood.shape[:2], -1)
    draws, peak = values[..., 0].size, values.max(axis=(0, 1))
    varying = np.flatnonzero(peak > values.min(axis=(0, 1)))
    fitted, elpd, shapes = peak.astype(float), peak.astype(float), np.zeros(len(peak))
    for start in range(0, len(varying), _CASES_AT_ONCE):
        cases = varying[start : start + _CASES_AT_ONCE]
        part = values[..., cases]
        likelihood = np.exp(part - peak[cases])
        sizes = np.nan_to_num(ess_mean(likelihood[..., :_CASES_FOR_ESS]), nan=draws)
        fitted[cases] += np.log(likelihood.mean(axis=(0, 1)))
        elpd[cases], shapes[cases] = pointwise_loo(part, float(sizes.mean()) / draws)
    error = np.sqrt(len(elpd) * elpd.var(ddof=1))
    limit = min(0.7, 1 - 1 / np.log10(draws))
    return Loo(float(elpd.sum()), float(error), float((fitted - elpd).sum()), shapes, float(limit))
