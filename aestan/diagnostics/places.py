"""Columns of a table of values, grouped and worded as the user declared them."""

from collections.abc import Iterable, Sequence

import numpy as np

from aestan.common.arrays import Array

_MOST_SLICES = 8
_MOST_LISTED = 4


class Places:
    """A group is a variable, or one slice of a thin matrix, such as one effect of every subject."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        columns = dict[str, list[int]]()
        for column, name in enumerate(names):
            columns.setdefault(variable_of(name), []).append(column)
        self.variables = {variable: np.array(own) for variable, own in columns.items()}
        self.groups = {
            name: own for variable in self.variables for name, own in self._slices(variable).items()
        }

    def listed(self, columns: Iterable[int]) -> str:
        """As briefly as is true: `alpha, b[2] and z[1,:]`."""
        chosen = np.zeros(len(self.names), bool)
        chosen[list(columns)] = True
        parts = []
        for variable, own in self.variables.items():
            if not (count := chosen[own].sum()):
                continue
            slices = {name: at for name, at in self._slices(variable).items() if chosen[at].any()}
            if count == len(own) or "[" not in self.names[own[0]]:
                parts.append(variable)
            elif all(chosen[at].all() for at in slices.values()):
                parts += slices
            elif count <= _MOST_LISTED:
                parts += [self.names[column] for column in own[chosen[own]]]
            else:
                first = ", ".join(self.names[column] for column in own[chosen[own]][:2])
                parts.append(f"{count} values of {variable} ({first}, ...)")
        return in_words(parts)

    def _slices(self, variable: str) -> dict[str, Array]:
        own = self.variables[variable]
        last = self.names[own[-1]].partition("[")[2].rstrip("]").split(",")
        if len(last) != 2 or not 1 < min(shape := [int(size) for size in last]) <= _MOST_SLICES:
            return {variable: own}
        axis = int(np.argmin(shape))
        index = np.array([self.names[at].partition("[")[2][:-1].split(",")[axis] for at in own])
        form = "{}[:,{}]" if axis else "{}[{},:]"
        return {form.format(variable, k): own[index == str(k)] for k in range(1, shape[axis] + 1)}


def variable_of(name: str) -> str:
    return name.partition("[")[0].partition(" (")[0]


def in_words(parts: Sequence[str]) -> str:
    return f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else "".join(parts)


def roughly(number: float) -> str:
    """To two digits, which is all that a count of draws can tell."""
    return f"{float(f'{number:.2g}'):,.10g}" if 1e-4 <= abs(number) < 1e7 else f"{number:.2g}"
