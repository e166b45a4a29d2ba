"""Decide whether the draws can be trusted, and say why not."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import convergence
from aestan.inverse.draws import Draws
from aestan.inverse.likelihood import Guarded

# The largest of a hundred R-hats passes 1.01 by chance at an ESS of 400.
_LARGEST_RHAT = 1.05
_SMALLEST_ESS = 400
_LOWEST_ACCEPTANCE = 0.05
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


def judge(draws: Draws, informed: Array | None, *, delayed: bool) -> Verdict:
    """Check R-hat, bulk and tail ESS, and each chain's acceptance."""
    table = convergence(_watched(draws, informed))
    max_rhat = float(table.rhat.max())
    min_ess = float(np.fmin(table.ess_bulk, table.ess_tail).min())
    problems = []
    if not np.isfinite(draws.log_likelihood).all():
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
    for name, rates in draws.acceptance.items():
        by_chain = rates.mean(axis=1)
        if by_chain.min() < _LOWEST_ACCEPTANCE:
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
    return Verdict(max_rhat, min_ess, problems)


def failure_notes(functions: Iterable[Guarded]) -> list[str]:
    """One message for each of the caller's functions that ever failed."""
    return [
        f"{function.name} failed in {function.failures} of {function.calls} calls; the first "
        f"time, it {function.first_failure}. {_CONSEQUENCES[function.name]}"
        for function in functions
        if function.failures
    ]


def _watched(draws: Draws, informed: Array | None) -> Array:
    """Ranking thousands of columns can outlast the sampling, so take an even spread of them."""
    size = draws.unknowns.shape[2]
    spread = np.linspace(0, size - 1, min(size, _WATCHED_UNKNOWNS)).round().astype(int)
    columns = [draws.unknowns[..., spread]]
    if informed is not None:
        columns.append(draws.unknowns @ informed[:_WATCHED_DIRECTIONS].T)
    # A flat likelihood is constant even when the chains mix.
    if draws.log_likelihood.min() < draws.log_likelihood.max():
        columns.append(draws.log_likelihood[..., None])
    return np.concatenate(columns, axis=2)
