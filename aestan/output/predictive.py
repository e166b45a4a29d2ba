"""Replicated data beside the observed: which belong together, and how they compare."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.output.estimates import rounded
from aestan.stan.program import Program
from aestan.stan.roles import Roles
from aestan.stan.source import Source
from aestan.storage.record import Record

_MOST_DRAWS, _MOST_VALUES = 1000, 10**7
_REPLICATE = re.compile(r"rep|ppc|pred|sim|tilde|new", re.I)
_NO_OTHER_CASES = re.compile(r"rep|ppc", re.I)
_STATISTICS: dict[str, Callable[[Array], Array]] = {
    "Mean": lambda y: y.mean(axis=-1),
    "SD": lambda y: y.std(axis=-1),
    "Least": lambda y: y.min(axis=-1),
    "Greatest": lambda y: y.max(axis=-1),
    "Share of zeros": lambda y: (y == 0).mean(axis=-1),
}


def replicated(record: Record) -> dict[str, str]:
    """For each replicate, the data that it replicates.

    Unless the user has paired them, it must be random, and declared with the data's own sizes.
    """
    program = Program(Source(record.source))
    roles, data = Roles(program), {found.name: found.type for found in program.declarations("data")}
    pairs = {}
    for name in filter(roles.derived.__contains__, record.shown):
        group, label = record.layout.place(name)
        is_marked = group == "posterior_predictive"
        shape = roles.derived[name].type.shape
        if is_marked and label in data:
            pairs[name] = label
        elif shape and (is_marked or roles.is_random(name)):
            alike = [key for key, kind in data.items() if kind.shape == shape]
            outcomes = [key for key in alike if key in roles.outcomes]
            if named := [key for key in alike if _is_named_after(name, key)]:
                pairs[name] = max(named, key=lambda key: (key in outcomes, key in name))
            elif len(outcomes) == 1 and (is_marked or _NO_OTHER_CASES.search(name)):
                pairs[name] = outcomes[0]
    return pairs


def _is_named_after(replicate: str, data: str) -> bool:
    """As `y_rep`, `Yrep` and `pred_y` are after `y`."""
    word, own = f"(?:{_REPLICATE.pattern})[a-z]*", re.escape(data)
    return bool(re.fullmatch(f"{own}_?{word}|{word}_{own}", replicate, re.I))


def comparable(replicates: Array, observed: Any) -> tuple[Array, Array] | None:
    """As (draws, cases) and (cases,): some of the draws, and only those that are finite."""
    if not isinstance(observed, np.ndarray) or observed.shape != replicates.shape[2:]:
        return None
    known, total = np.isfinite(observed), replicates.shape[0] * replicates.shape[1]
    count = min(total, _MOST_DRAWS, max(100, _MOST_VALUES // observed.size))
    chosen = np.unravel_index(np.linspace(0, total - 1, count).astype(int), replicates.shape[:2])
    draws = replicates[chosen][:, known].astype(float)
    draws = draws[np.isfinite(draws).all(axis=1)]
    return (draws, observed[known].astype(float)) if min(draws.shape) > 1 else None


def statistics(draws: Array, observed: Array) -> list[list[str]]:
    """The heads, and a row for each statistic that varies. A tie counts half."""
    rows = [["", "Observed", "5%", "50%", "95%", "Replicates above"]]
    for name, statistic in _chosen(observed).items():
        with np.errstate(all="ignore"):
            seen, drawn = float(statistic(observed)), statistic(draws)
            low, middle, high = np.quantile(drawn, (0.05, 0.5, 0.95))
        if (drawn != seen).any():
            above = (drawn > seen).mean() + (drawn == seen).mean() / 2
            is_whole = (drawn == drawn.round()).all()
            spread = max(300.0 * is_whole, (high - low) / 3) or abs(seen - middle)
            cells = [rounded(value, spread) for value in (seen, low, middle, high)]
            rows.append([name, *cells, f"{above:.1%}"])
    return rows


def _chosen(observed: Array) -> Mapping[str, Callable[[Array], Array]]:
    if np.isin(observed, (0, 1)).all():  # the mean then fixes all others
        return {"Mean": _STATISTICS["Mean"]}
    return _STATISTICS if (observed == 0).any() else dict(list(_STATISTICS.items())[:-1])
