"""ArviZ's groups and labels, as chosen after the run."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.output.coordinates import check_name
from aestan.output.layout import Labels, Names, add_dims, add_group, lend_dims, listed
from aestan.stan.columns import select
from aestan.stan.program import Program
from aestan.stan.source import Source
from aestan.storage.groups import Group, LabelClash, grouped, headline
from aestan.storage.record import Layout, Record

# Names in the program's data, or the values themselves by name.
Data = str | Sequence[str] | Mapping[str, Any] | None
Groups = dict[str, tuple[Group, dict[str, Any]]]  # each with its attributes

_Arrays = Mapping[str, Array]
_PAIRED = ("log_likelihood", "posterior_predictive", "prior_predictive")  # with the observed data


@dataclass(frozen=True)
class Choice:
    """`drawn` and `data` go by group. `prior` and `predictions` may be other runs."""

    drawn: Mapping[str, Names | Record]
    data: Mapping[str, _Arrays]
    labels: Labels


def regrouped(record: Record, choice: Choice) -> Groups:
    """A group that is chosen replaces the fit's own. The other groups and labels stay."""
    constants = {"observed_data": record.observed, **choice.data}
    runs = {group: run for group, run in choice.drawn.items() if isinstance(run, Record)}
    names = {group: own for group, own in choice.drawn.items() if not isinstance(own, Record)}
    if unfit := runs.keys() - {"prior", "predictions"}:
        raise InputError(f"{unfit.pop()} is a fit. Give the names of variables.")
    replicates = names.pop("prior_predictive", None) if "prior" in runs else None
    observed = _shapes(constants["observed_data"], 0)

    layout = _placed(record, names, observed, "the fit")
    known = [_shapes(run.variables, 2) for run in (record, *runs.values())]
    known[1:1] = [_shapes(values, 0) for values in constants.values()]
    _label(layout, choice.labels, {k: v for shapes in known[::-1] for k, v in shapes.items()})
    try:
        found = _groups(record, layout, record.variables, record.stats)
        for group, values in constants.items():
            own = _fitting(layout, _shapes(values, 0), places=_of(layout, "observed_data"))
            for one in grouped(own, {}, {}, values).values():
                found[group] = one, headline(record)
        if prior := runs.get("prior"):
            found |= _prior(prior, layout, replicates, observed)
        if predicted := runs.get("predictions"):
            found |= _predictions(predicted, layout, choice.labels)
    except LabelClash as clash:
        raise InputError(f"The labels clash: {clash}. Rename one.") from None
    return found


def data_group(group: str, given: Data, data: Callable[[], Mapping[str, Any]]) -> _Arrays:
    """`data` is asked only for what is given by name."""
    if hasattr(given, "keys"):
        source: Any = given
        names = list(source.keys())
    else:
        names = listed(given, group)
        try:
            source = data() if names else {}
        except InputError as error:
            raise InputError(f"{error} Give {group} as a mapping of names to values.") from None
    arrays = {}
    for name in names:
        check_name(name, group)
        if name not in source:
            raise InputError(
                f"{group} names {name!r}. The data have {', '.join(source) or 'none'}."
            )
        try:
            arrays[name] = np.array(source[name], ndmin=1)
        except ValueError:
            raise InputError(f"{name} in {group} has rows of different lengths.") from None
    return arrays


def _shapes(arrays: _Arrays, lead: int) -> dict[str, list[int]]:
    return {name: list(values.shape[lead:]) for name, values in arrays.items()}


def _of(layout: Layout, group: str) -> dict[str, list[str]]:
    return {name: place for name, place in layout.places.items() if place[0] == group}


def _placed(
    record: Record, names: Mapping[str, Names], observed: Mapping[str, list[int]], fit: str
) -> Layout:
    layout, shapes = deepcopy(record.layout), _shapes(record.variables, 2)
    chosen = Layout()
    for group, given in names.items():
        add_group(chosen, group, given, shapes, observed if group in _PAIRED else {}, fit)
    for name, (group, label) in list(layout.places.items()):
        if group in names or name in chosen.places:
            del layout.places[name]
        elif group in _PAIRED and label == name:  # the observed data may be new
            add_group(chosen, group, name, shapes, observed, fit)
    layout.places |= chosen.places
    return layout


def _label(layout: Layout, labels: Labels, shapes: Mapping[str, list[int]]) -> None:
    layout.dims = {k: v for k, v in layout.dims.items() if len(v) == len(shapes.get(k, []))}
    add_dims(layout, labels, shapes, "the fit")


def _fitting(layout: Layout, shapes: Mapping[str, list[int]], **changes: Any) -> Layout:
    """Without the dims of what has another shape here, as new cases do."""

    def fits(dims: list[str], shape: list[int]) -> bool:
        sizes = zip(dims, shape, strict=False)
        return len(dims) == len(shape) and all(
            len(layout.coords.get(dim, range(size))) == size for dim, size in sizes
        )

    dims = {k: v for k, v in layout.dims.items() if k in shapes and fits(v, shapes[k])}
    return replace(layout, dims=dims, **changes)


def _groups(record: Record, layout: Layout, variables: _Arrays, stats: _Arrays) -> Groups:
    groups = grouped(_fitting(layout, _shapes(variables, 2)), variables, stats, {})
    if layout.place("log_lik")[0] in ("prior", "prior_predictive", "predictions"):
        groups = {k: v for k, v in groups.items() if k != "log_likelihood" or _of(layout, k)}
    return {name: (group, headline(record)) for name, group in groups.items()}


def _prior(
    prior: Record, layout: Layout, replicates: Names, observed: Mapping[str, list[int]]
) -> Groups:
    """Unless others are named, its replicates are those of the posterior, or else its own."""
    shapes = _shapes(prior.variables, 2)
    if replicates is None:
        known = _of(layout, "posterior_predictive") or _of(prior.layout, "posterior_predictive")
        replicates = {label: name for name, (_, label) in known.items() if name in shapes}
    own = replace(deepcopy(layout), places={})
    add_group(own, "prior_predictive", replicates, shapes, observed, "the prior's fit")
    lend_dims(own, {**observed, **shapes})
    own.places = _all_in("prior", prior, prior.shown) | own.places
    found = _groups(prior, own, {name: prior.variables[name] for name in own.places}, prior.stats)
    return {k.replace("sample_stats", "sample_stats_prior"): v for k, v in found.items()}


def _predictions(predicted: Record, layout: Layout, labels: Labels) -> Groups:
    """Its generated quantities. Their cases are new, so only labels for them apply."""
    declared = Program(Source(predicted.source)).declarations("generated quantities")
    variables = select(predicted.shown, [found.name for found in declared])
    if not variables:
        raise InputError("The fit in predictions has no generated quantities. Give another.")
    own = replace(deepcopy(predicted.layout), places=_all_in("predictions", predicted, variables))
    given = {k: v for k, v in layout.dims.items() if k in (labels.dims or {}) and k in variables}
    for name, dims in _fitting(replace(layout, dims=given), _shapes(variables, 2)).dims.items():
        own.dims[name] = dims
        for dim in filter(layout.coords.__contains__, dims):
            own.coords[dim], own.levels[dim] = layout.coords[dim], layout.levels.get(dim, {})
    own.types |= layout.types
    return _groups(predicted, own, variables, {})


def _all_in(group: str, record: Record, variables: _Arrays) -> dict[str, list[str]]:
    """Under the names that they have in a posterior, where those avoid a dimension's."""
    renamed = {name: label for name, (_, label) in _of(record.layout, "posterior").items()}
    return {name: [group, renamed.get(name, name)] for name in variables}
