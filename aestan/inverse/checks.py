"""Decide whether the draws can be trusted, and say why not."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import convergence
from aestan.inverse.likelihood import Tally
from aestan.inverse.run import LOG_LIKELIHOOD, Run

# The largest of a hundred R-hats passes 1.01 by chance at an ESS of 400.
_LARGEST_RHAT = 1.05
_SMALLEST_ESS = 400
_LOWEST_ACCEPTANCE = 0.05
_MOST_DIVERGENT = 0.01
_WATCHED_UNKNOWNS = 128
_WATCHED_DIRECTIONS = 32

_NO_DRIFT = "Those moves went without a gradient, which costs speed and not accuracy."
_CONSEQUENCES = {
    "log_likelihood": (
        "Those proposals were rejected, so the draws leave out the region where it fails. "
        "If the likelihood is truly zero there, return -inf."
    ),
    "coarse_log_likelihood": "log_likelihood answered in its place.",
    "gradient": _NO_DRIFT,
    "coarse_gradient": _NO_DRIFT,
}


@dataclass(frozen=True)
class Verdict:
    max_rhat: float
    min_ess: float
    problems: list[str]


def judge(run: Run) -> Verdict:
    """Check R-hat, bulk and tail ESS, and each chain's acceptance."""
    table = convergence(_watched(run))
    max_rhat = float(table.rhat.max())
    min_ess = float(np.fmin(table.ess_bulk, table.ess_tail).min())
    problems = []
    if not np.isfinite(run.stats[LOG_LIKELIHOOD]).all():
        problems.append(
            "Some draws have zero likelihood: a chain never reached the posterior's support. "
            "Raise `warmup`, and give any coarse model the same constraints as the fine one."
        )
    if np.isnan(max_rhat):
        problems.append(
            "R-hat and ESS cannot be computed: the draws are too few, or never moved. "
            "Do not use them; raise `draws` and `warmup`."
        )
    elif max_rhat > _LARGEST_RHAT or not min_ess >= _SMALLEST_ESS:
        problems.append(
            f"The chains have not mixed well enough: the largest R-hat is {max_rhat:.3f} (limit "
            f"{_LARGEST_RHAT}) and the smallest ESS is {min_ess:.0f} (limit {_SMALLEST_ESS}). "
            "Intervals may be wrong; raise `draws` or `thin`, and `warmup`."
        )
    delayed = run.method == "exact" and "coarse_log_likelihood" in run.tallies
    for name, rates in run.stats.items():
        by_chain = rates.mean(axis=1)
        if name.endswith("acceptance_rate") and by_chain.min() < _LOWEST_ACCEPTANCE:
            remedy = (
                "The coarse model may be too far from the fine one: lower `coarse_steps`, "
                "refine the coarse model, or leave it out."
                if delayed and name == "acceptance_rate"
                else "Raise `warmup`."
            )
            problems.append(
                f"Chain {by_chain.argmin()} is nearly stuck: its {name} is "
                f"{by_chain.min():.3f}. {remedy}"
            )
    if (share := np.mean(run.stats.get("divergence_rate", 0))) > _MOST_DIVERGENT:
        problems.append(
            f"{share:.1%} of the trajectories diverged, so the chains may miss a steep region. "
            "Raise `warmup`, or compare with a run without `gradient`."
        )
    return Verdict(max_rhat, min_ess, problems)


def failure_notes(tallies: Mapping[str, Tally]) -> list[str]:
    """One message for each of the caller's functions that ever failed."""
    return [
        f"{name} failed in {tally.failures} of {tally.calls} calls; the first "
        f"time, it {tally.first_failure}. {_CONSEQUENCES[name]}"
        for name, tally in tallies.items()
        if tally.failures
    ]


def _watched(run: Run) -> Array:
    """Ranking thousands of columns can outlast the sampling, so take an even spread of them."""
    size, log_likelihood = run.unknowns.shape[2], run.stats[LOG_LIKELIHOOD]
    spread = np.linspace(0, size - 1, min(size, _WATCHED_UNKNOWNS)).round().astype(int)
    columns = [run.unknowns[..., spread]]
    if (informed := run.kernel.informed) is not None:
        columns.append(run.unknowns @ informed[:_WATCHED_DIRECTIONS].T)
    # A flat likelihood is constant even when the chains mix.
    if log_likelihood.min() < log_likelihood.max():
        columns.append(log_likelihood[..., None])
    return np.concatenate(columns, axis=2)
