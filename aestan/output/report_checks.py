"""The report's checks of the model: its replicated data, and leave-one-out cross-validation."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.output import charts, cross_validation, predictive
from aestan.output.labels import labelled
from aestan.stan.columns import element_names
from aestan.storage.record import Record

_MOST_CHECKS, _NAMED_CASES = 4, 5


@dataclass
class Check:
    title: str
    remark: str
    table: list[list[str]] = field(default_factory=list)
    figures: charts.Figures = field(default_factory=list)
    is_doubtful: bool = False


def model_checks(record: Record, data: Callable[[], Mapping[str, Any]]) -> list[Check]:
    likelihoods = list(cross_validation.log_likelihoods(record).items())[:_MOST_CHECKS]
    return [*_predictive(record, data), *(_loo(record, *item) for item in likelihoods)]


def _predictive(record: Record, data: Callable[[], Mapping[str, Any]]) -> Iterator[Check]:
    for name, outcome in list(predictive.replicated(record).items())[:_MOST_CHECKS]:
        title = f"Posterior predictive check: {name} against {outcome}"
        try:
            observed = record.observed[outcome] if outcome in record.observed else data()[outcome]
        except InputError as error:
            yield Check(
                title, f"{error} Fit with --observed-data {outcome}, to keep it in the file."
            )
            continue
        if not (pair := predictive.comparable(record.variables[name], observed)):
            yield Check(title, "They differ in shape, or have too few finite values to compare.")
            continue
        figures = [
            (f"{outcome} (bars), and some replicates (lines)", charts.replicates(*pair)),
            ("Each case (dot), in its central 50% and 90%", charts.cases(*pair)),
        ]
        remark = "A share near 0% or 100% marks a feature of the data that the model misses."
        yield Check(title, remark, predictive.statistics(*pair), charts.captioned(figures))


def _loo(record: Record, name: str, values: Array) -> Check:
    title = f"Leave-one-out cross-validation, from {name}"
    if not np.isfinite(values).all():
        return Check(title, f"It cannot be computed, since some values of {name} are not finite.")
    if values.shape[0] * values.shape[1] < cross_validation.FEWEST_DRAWS:
        return Check(title, f"It needs at least {cross_validation.FEWEST_DRAWS} draws.")
    found = cross_validation.loo(values)
    shapes, limit = np.nan_to_num(found.pareto_k, nan=np.inf, posinf=np.inf), f"{found.limit:.2g}"
    high = int((shapes > found.limit).sum())
    remark = f"No case has a Pareto k above {limit}, so the importance sampling is reliable."
    if high:
        names = element_names(name, values.shape[2:])
        worst = np.argsort(-shapes)[: min(high, _NAMED_CASES)]
        remark = (
            f"Do not rely on elpd_loo: the Pareto k is above {limit} for {high:,} of "
            f"{len(shapes):,} cases, which sway the fit. The highest: "
            f"{', '.join(labelled(names[at], record.layout) for at in worst)}."
        )
    if record.account.generated_from:
        remark += " All this holds only if these cases are the ones that were fitted."
    table = [
        ["", "elpd_loo", "SE", "p_loo", "Cases", "Highest k"],
        [
            name,
            *(f"{value:.1f}" for value in (found.elpd, found.error, found.parameters)),
            f"{len(shapes):,}",
            f"{shapes.max():.2f}",
        ],
    ]
    figure = "Pareto k of each case", charts.by_case(shapes, {"unreliable": found.limit})
    return Check(title, remark, table, charts.captioned([figure]), is_doubtful=high > 0)
