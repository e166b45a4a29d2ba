"""The user's `coords` in place of Stan's indices, and the names that pick out values."""

import math
import re
from collections.abc import Sequence

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.stan.columns import element_names
from aestan.stan.program import Program
from aestan.stan.source import Source
from aestan.storage.record import Layout, Record

_ELEMENT = re.compile(r"\b([A-Za-z][\w.]*)\[(\d+(?:,\d+)*)\]")
_CONTROLS = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029]+")


def one_line(text: str) -> str:
    """Users' text for a comment or a table, with nothing that ends a line or cannot be encoded."""
    return _CONTROLS.sub(" ", text).encode(errors="replace").decode()


def labelled(text: str, layout: Layout) -> str:
    """With `theta[2]` as `theta[Deerfield]`, wherever it stands in the text."""

    def element(found: re.Match[str]) -> str:
        indices, dims = found[2].split(","), layout.dims.get(found[1], [])
        if len(dims) != len(indices):
            return found[0]
        labels = [
            str(own[int(index) - 1]) if 0 < int(index) <= len(own) else index
            for own, index in zip((layout.coords.get(d, []) for d in dims), indices, strict=True)
        ]
        return f"{found[1]}[{','.join(labels)}]"

    return _ELEMENT.sub(element, text) if layout.coords else text


def selected(record: Record, names: str | Sequence[str] | None) -> dict[str, Array]:
    """Whole variables, or single values such as `beta[3]`, which may be given by their labels."""
    if names is None:
        return record.shown
    return dict(_one(record, name) for name in ([names] if isinstance(names, str) else names))


def _one(record: Record, name: str) -> tuple[str, Array]:
    variable = str(name).partition("[")[0].strip()
    if variable not in record.variables:
        raise InputError(f"The fit has no variable {variable!r}. It has {', '.join(record.shown)}.")
    values = record.variables[variable]
    if "[" not in name:
        return variable, values
    numbered = element_names(variable, values.shape[2:])
    worded = [labelled(own, record.layout) for own in numbered]
    # Labels first, since they are what the summary shows, and may be numbers themselves.
    for candidates in (worded, numbered):
        for at, own in enumerate(candidates):
            if "".join(own.split()) == "".join(name.split()):
                return numbered[at], values.reshape(*values.shape[:2], -1)[..., at]
    raise InputError(f"The fit has no value {name}. It has {worded[0]} to {worded[-1]}.")


def coordinate_names(record: Record) -> list[str]:
    """A name for each entry of θ, where arrays run by rows and matrices by columns."""
    account = record.account
    if sum(account.free_sizes) != account.dimension:
        return [f"unconstrained value {at + 1}" for at in range(account.dimension)]
    names = []
    declared = Program(Source(record.source)).declarations("parameters")
    for found, size in zip(declared, account.free_sizes, strict=True):
        values, outer = record.variables.get(found.name), len(found.type.dims)
        if values is None or math.prod(values.shape[2:]) != size or found.type.is_complex:
            names += [f"{found.name} (free value {at + 1})" for at in range(size)]
            continue
        for row in np.ndindex(*values.shape[2 : 2 + outer]):
            for inner in np.ndindex(*values.shape[2 + outer :][::-1]):
                index = ",".join(str(i + 1) for i in (*row, *inner[::-1]))
                names.append(f"{found.name}[{index}]" if index else found.name)
    return names
