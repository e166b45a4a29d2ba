"""What a whole run of plain Stan would take and give, from a short one."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aestan.common.arrays import Array, cores
from benchmarks.timing import CHAINS, DRAWS, WARMUP, Timed, run_rival

_SLOWEST_SHARE = 0.02


def run_shortened_stan(
    model: Path, data: Path, seed: int, warmup: int, draws: int, head_start: Array
) -> Timed:
    """One chain per core. The iterations left out are charged at the last ones' count of steps.

    `head_start` holds posterior draws of a model without constraints. Stan then begins where a
    perfect warm-up would end: at one of them, with their variances as its metric.
    """
    chains = min(max(cores(), 2), CHAINS)
    np.save(start := data.with_name("head_start.npy"), head_start)
    options = ["--chains", chains, "--warmup", warmup, "--draws", draws, "--head-start", start]
    short = run_rival("stan", model, data, seed, *options)
    with np.load(data.with_name("rival.npz")) as saved:
        steps, sampling = saved["steps"], float(saved["sampling_seconds"])
    per_step = sampling / steps.sum(axis=1).max()
    usual = steps[:, warmup:].mean()
    whole = steps[:, :warmup].sum(axis=1).mean() + (WARMUP + DRAWS - warmup) * usual
    seconds = short.seconds - sampling + per_step * whole * CHAINS / chains
    how = (
        f"scaled from {chains} x ({warmup} + {draws}) at {usual:.0f} steps per draw, "
        f"whose own ESS is {short.ess:.0f}"
    )
    variance = head_start.var(axis=(0, 1))
    credit = CHAINS * DRAWS * most_ess_per_draw(short.draws, variance)
    return replace(short, seconds=seconds, credited_ess=credit, how=how)


def most_ess_per_draw(draws: Array, variance: Array) -> float:
    """(1 − ρ)/(1 + ρ), for the lag-one autocorrelation ρ of the slowest parameters.

    No reversible chain does better, and unlike an ESS it can be measured from a few draws. The
    slowest are picked on some chains and measured on the others, so noise does not lower it.
    """
    jumps = (np.diff(draws, axis=1) ** 2).mean(axis=1) / (2 * variance)  # 1 − ρ
    halves = jumps[::2].mean(axis=0), jumps[1::2].mean(axis=0)
    count = max(1, int(_SLOWEST_SHARE * len(variance)))
    jump = np.mean([other[np.argsort(own)[:count]] for own, other in (halves, halves[::-1])])
    return float(jump / (2 - jump))
