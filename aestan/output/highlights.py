"""The values that people report, out of all that a program outputs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.stan.columns import element_names
from aestan.stan.program import Program
from aestan.stan.roles import Roles
from aestan.stan.source import Source
from aestan.storage.record import Record

_SHORTEST_TABLE = 8


@dataclass(frozen=True)
class Highlight:
    """Some values of one variable."""

    name: str
    values: Array  # (chain, draw, ...)
    places: Array  # among its values, in NumPy's order

    def columns(self, chosen: slice | Array = slice(None)) -> dict[str, Array]:
        shape = self.values.shape[2:]
        names, places = element_names(self.name, shape), self.places[chosen]
        return {names[at]: self.values[:, :, *np.unravel_index(at, shape)] for at in places}


def whole(variables: Mapping[str, Array]) -> list[Highlight]:
    return [Highlight(name, own, np.arange(own[0, 0].size)) for name, own in variables.items()]


def highlights(record: Record) -> list[Highlight]:
    """In the order of reading, without working variables, constants and copies."""
    roles, shown = Roles(Program(Source(record.source))), record.shown
    is_chosen = record.layout.dropped or len(shown) < len(record.variables)
    wanted = {
        name: values
        for name, values in shown.items()
        if record.layout.place(name)[0] == "posterior"
        and (is_chosen or not _is_working(name, record, roles))
    }
    found = _distinct(wanted, roles) or _distinct(shown, roles) or whole(shown)
    place = {name: at for at, name in enumerate(record.variables)}
    place |= {new: place[old] for old, new in roles.successors.items() if old in place}
    effects = {own for name in roles.standardised for own in roles.made_from(name)}
    return sorted(
        found,
        key=lambda one: (
            bool(record.account.generated_from) and one.name in record.parameters,
            one.name in effects and len(one.places) > 1,
            place[one.name],
        ),
    )


def tabled(found: list[Highlight], count: int, *, new_first: bool = False) -> dict[str, Array]:
    """The shortest variables whole, and the start of a long one if those are few."""
    taken, room = dict[str, int](), count
    if new_first and found:
        taken[found[0].name] = min(len(found[0].places), count // 2)
        room -= taken[found[0].name]
    for one in sorted(found, key=lambda one: len(one.places)):
        if one.name not in taken:
            spare = max(0, min(room, _SHORTEST_TABLE - (count - room))) if taken else room
            taken[one.name] = len(one.places) if len(one.places) <= room else spare
            room -= taken[one.name]
    parts = (one.columns(slice(taken[one.name])) for one in found if taken[one.name])
    return {name: draws for part in parts for name, draws in part.items()}


def _is_working(name: str, record: Record, roles: Roles) -> bool:
    if name in roles.standardised or roles.successors.get(name) in record.variables:
        return True
    is_simulated = roles.is_random(name) and record.variables[name][0, 0].size > 1
    is_wanted = record.account.generated_from or not record.parameters
    return roles.is_density(name) or (is_simulated and not is_wanted)


def _distinct(variables: Mapping[str, Array], roles: Roles) -> list[Highlight]:
    """Of copies it keeps the one in a correlation matrix, or else in the shorter variable."""

    def precedence(name: str) -> tuple[bool, int]:
        is_correlation = name in roles.derived and roles.derived[name].type.base == "corr_matrix"
        return not is_correlation, variables[name].size

    seen, found = dict[tuple[float, ...], Array](), []
    for name in sorted(variables, key=precedence):
        values, places = variables[name], []
        lows, highs = values.min(axis=(0, 1)), values.max(axis=(0, 1))
        marks = np.stack([lows, highs, values[0, 0], values[-1, -1]]).reshape(4, -1).T.tolist()
        for at, index in enumerate(np.ndindex(values.shape[2:])):
            low, high, *_ = marks[at]
            own = values[:, :, *index]
            first = seen.setdefault(tuple(marks[at]), own)
            is_copy = first is not own and np.array_equal(first, own)
            if not (is_copy or high - low <= 1e-12 * abs(high) < np.inf):
                places.append(at)
        if places:
            found.append(Highlight(name, values, np.array(places)))
    return found
