"""Draws as CmdStanPy holds them: one array of floats, with a Stan CSV file's columns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas
import stanio

from aestan.common.arrays import Array
from aestan.common.errors import InputError

IDENTIFIERS = ["chain__", "iter__", "draw__"]


@dataclass(frozen=True)
class Metadata:
    column_names: tuple[str, ...]
    method_vars: dict[str, stanio.Variable]
    stan_vars: dict[str, stanio.Variable]
    cmdstan_config: dict[str, Any]


class Table:
    """Of columns with shape (chain, draw), under their names in the file, such as `beta.2.1`."""

    def __init__(self, columns: Mapping[str, Array]) -> None:
        self.columns = columns
        self.names = [_bracketed(name) for name in columns]
        self.variables = stanio.parse_header(",".join(columns))

    @cached_property
    def array(self) -> Array:
        """(draw, chain, column), in Fortran's order, so that a variable is a view of it."""
        return np.array(list(self.columns.values()), float).T

    @property
    def rows(self) -> Array:
        """One chain after another."""
        return self.array.reshape(-1, len(self.names), order="F")

    def variable(self, name: str) -> stanio.Variable:
        if name not in self.variables:
            known = ", ".join(own for own in self.variables if not own.endswith("__"))
            raise InputError(f"The fit has no variable {name!r}. It has {known}.")
        return self.variables[name]

    def frame(self, names: Iterable[str]) -> pandas.DataFrame:
        """The columns of these variables and identifiers."""
        draws, chains, _ = self.array.shape
        chain, iteration = np.indices((chains, draws), float).reshape(2, -1)
        counters = np.column_stack([chain, iteration, chain * draws + iteration]) + 1
        heads, parts = [], [counters[:, :0]]
        for name in dict.fromkeys(names):
            if name in IDENTIFIERS:
                heads.append(name)
                parts.append(counters[:, [IDENTIFIERS.index(name)]])
            else:
                own = slice((found := self.variable(name)).start_idx, found.end_idx)
                heads += self.names[own]
                parts.append(self.rows[:, own])
        return pandas.DataFrame(np.hstack(parts), columns=heads, copy=False)

    def dataset(self, names: Iterable[str], chain_ids: list[int], attrs: dict[str, Any]) -> Any:
        import xarray

        arrays = {}
        for name in names:
            values = self.variable(name).extract_reshape(self.array).swapaxes(0, 1)
            axes = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
            arrays[name] = (["chain", "draw", *axes], values)
        coords = {"chain": chain_ids, "draw": np.arange(len(self.array))}
        return xarray.Dataset(arrays, coords, attrs)


def as_in_csv(column: str) -> str:
    """`t[1].2[3,4]` as `t.1:2.3.4`."""
    return column.translate(str.maketrans({".": ":", "[": ".", ",": ".", "]": None}))


def _bracketed(column: str) -> str:
    """`t.1:2.3.4` as `t[1].2[3,4]`."""
    slots = (slot.partition(".") for slot in column.split(":"))
    return ".".join(
        f"{head}[{rest.replace('.', ',')}]" if rest else head for head, _, rest in slots
    )
