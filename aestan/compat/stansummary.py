"""The table of CmdStan's `stansummary`, computed here."""

import itertools
import numbers
from collections.abc import Sequence

import numpy as np
import pandas

from aestan.common.errors import InputError
from aestan.compat.table import Table
from aestan.diagnostics.convergence import ess_mean
from aestan.output.estimates import quantiles, statistics

_MAD_TO_SD = 1.4826


def summarised(
    table: Table, percentiles: Sequence[float], sig_figs: int, seconds: float
) -> pandas.DataFrame:
    shares = list(percentiles)
    is_numeric = shares and all(isinstance(share, numbers.Real) for share in shares)
    if not is_numeric or not all(a < b for a, b in itertools.pairwise([0, *shares, 100])):
        raise InputError(f"`percentiles` is {percentiles!r}. Give rising numbers within 0 to 100.")
    if not isinstance(sig_figs, numbers.Integral) or not 1 <= sig_figs <= 18:
        raise InputError(f"`sig_figs` is {sig_figs!r}. Give a whole number from 1 to 18.")
    order = _by_rows(table)
    draws = table.array[..., order].swapaxes(0, 1)
    found, flat = statistics(draws), np.concatenate(draws)
    with np.errstate(all="ignore"):
        columns = {head: found[head] for head in ("Mean", "MCSE", "StdDev")}
        # CmdStan does not split the chains for this one.
        columns["MCSE"] = found["StdDev"] / np.sqrt(ess_mean(draws, splits=False))
        columns["MAD"] = _MAD_TO_SD * quantiles(np.abs(flat - found["50%"]), [0.5])[0]
        ends = quantiles(flat, np.divide(shares, 100))
        columns |= zip((f"{share:g}%" for share in shares), ends, strict=True)
        columns |= {head: found[head] for head in ("ESS_bulk", "ESS_tail")}
        columns |= {"ESS_bulk/s": found["ESS_bulk"] / seconds, "R_hat": found["R_hat"]}
    frame = pandas.DataFrame(columns, index=[table.names[at] for at in order])
    return frame.map(lambda value: float(f"{value:.{sig_figs}g}"))


def _by_rows(table: Table) -> list[int]:
    """The columns to summarise, with a matrix's last index fastest. `lp__` needs a sampler."""
    order = []
    for name, found in table.variables.items():
        if not name.endswith("__") or (name == "lp__" and "energy__" in table.variables):
            own = np.array(found.columns()).reshape(-1, *found.dimensions, order="F")
            order += np.moveaxis(own, 0, -1).ravel().tolist()
    return order
