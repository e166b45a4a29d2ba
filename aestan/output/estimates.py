"""Tables of estimates, with the digits that each value's spread calls for."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.convergence import convergence, ess_mean
from aestan.output.highlights import highlights, tabled
from aestan.output.labels import labelled, one_line
from aestan.stan.columns import as_table
from aestan.storage.record import Layout, Record

BRIEF = ("Mean", "StdDev", "5%", "95%", "ESS_bulk", "R_hat")
WIDTH = 80

_LESSER = ("MCSE", "ESS_tail")


def statistics(table: Array) -> dict[str, Array]:
    """Of each column of (chain, draw, column) without its NaN, under cmdstanpy's names."""
    found, is_nan = _statistics(table, np.concatenate(table)), np.isnan(table)
    alike = dict[bytes, list[int]]()  # a rejection leaves NaN in many columns at once
    for column in np.flatnonzero(is_nan.any(axis=(0, 1)) & ~is_nan.all(axis=(0, 1))):
        alike.setdefault(is_nan[..., column].tobytes(), []).append(int(column))
    for columns in alike.values():
        chains = [chain[~np.isnan(chain[:, 0])] for chain in table[..., columns]]
        even = np.stack([chain[: min(map(len, chains))] for chain in chains])
        for head, values in _statistics(even, np.concatenate(chains)).items():
            found[head][columns] = values
    return found


def _statistics(table: Array, flat: Array) -> dict[str, Array]:
    """`flat` has all the draws, and `table` as many as make chains of one length."""
    flat, found = flat.astype(float), convergence(table)
    with np.errstate(all="ignore"):
        sd = flat.std(axis=0, ddof=min(1, len(flat) - 1))
        columns = {"Mean": flat.mean(axis=0), "MCSE": sd / np.sqrt(ess_mean(table)), "StdDev": sd}
    columns |= zip(("5%", "50%", "95%"), quantiles(flat, (0.05, 0.5, 0.95)), strict=True)
    return columns | {"ESS_bulk": found.ess_bulk, "ESS_tail": found.ess_tail, "R_hat": found.rhat}


def quantiles(flat: Array, shares: Sequence[float] | Array) -> Array:
    """Of each column without its NaN. NumPy's own way is slow, so only such columns take it."""
    is_nan = np.isnan(flat)
    with np.errstate(all="ignore"):
        found = np.quantile(flat, shares, axis=0)
        if (partly := is_nan.any(axis=0) & ~is_nan.all(axis=0)).any():
            found[:, partly] = np.nanquantile(flat[:, partly], shares, axis=0)
    return np.asarray(found)


def main_values(record: Record, count: int) -> dict[str, Array]:
    return tabled(highlights(record), count, new_first=bool(record.account.generated_from))


def rows(
    variables: Mapping[str, Array], layout: Layout, heads: Sequence[str] | None = None
) -> list[list[str]]:
    """The heads, and then each value's name and statistics."""
    names, table = as_table(variables)
    found = statistics(table)
    lines = [["", *(heads := heads or list(found))]]
    for at, name in enumerate(names):
        # With heavy tails the SD would round all the quantiles away.
        spread = min(found["StdDev"][at], (found["95%"][at] - found["5%"][at]) / 2 or math.inf)
        cells = [_cell(head, found[head][at], spread) for head in heads]
        lines.append([one_line(labelled(name, layout)), *cells])
    return lines


def as_text(table: list[list[str]]) -> str:
    """If too wide, it loses its lesser columns, and then a long name stands above its numbers."""
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    if first + sum(widths) + 2 * len(widths) > WIDTH and set(_LESSER) & set(table[0]):
        kept = [at for at, head in enumerate(table[0]) if head not in _LESSER]
        return as_text([[row[at] for at in kept] for row in table])
    first = max(0, min(first, WIDTH - sum(widths) - 2 * len(widths)))
    lines = []
    for name, *cells in table:
        lead = name.ljust(first) if len(name) <= first else f"{name}\n{' ' * first}"
        lines.append(lead + "".join(c.rjust(w + 2) for c, w in zip(cells, widths, strict=True)))
    return "\n".join(lines)


def rounded(value: float, spread: float) -> str:
    """To two or three digits of the spread. An SD near 1 or 10 is on no boundary."""
    if not (math.isfinite(value) and 0 < spread < math.inf):
        return f"{value:.10g}"
    last = math.floor(math.log10(spread / 3)) - 1
    if -7 < last < 6 and abs(value) < 1e15:
        return f"{value:z.{max(0, -last)}f}"
    digits = math.floor(math.log10(max(abs(value), spread))) - last
    return f"{value:.{min(digits, 16)}e}"


def _cell(head: str, value: float, spread: float) -> str:
    if head.startswith("ESS") or head == "R_hat":
        return "-" if math.isnan(value) else f"{value:.{3 * (head == 'R_hat')}f}"
    return rounded(value, 30 * value if head == "MCSE" else spread)
