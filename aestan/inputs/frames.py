"""Data from several sources, and from the columns of data frames."""

from collections import ChainMap
from typing import Any

from aestan.common.errors import InputError
from aestan.inputs.data import DataSource, NamedValues, read_values
from aestan.stan.program import Program


def read_data(source: DataSource, program: Program) -> NamedValues:
    """A frame gives its columns, and its count of rows to their size if nothing else gives that.

    Under a name that the program declares, a frame is a matrix.
    """
    declared = {found.name: found.type for found in program.declarations("data")}
    sources = list(source) if isinstance(source, list | tuple) and source else [source]
    parts = [read_values(one) for one in sources]
    origin = parts[0].origin if len(parts) == 1 else "The data"
    tables: list[Any] = [part.values for part in parts]
    for mapping in [table for table in tables if isinstance(table, dict)]:
        for name, value in mapping.items():
            if name not in declared and _is_frame(value):
                known = {key for table in tables for key in _keys(table)}
                tables.append(value[[key for key in _keys(value) if key not in known]])
    if len(tables) == 1 and not _is_frame(tables[0]):
        return parts[0]
    values, sizes = dict[str, Any](), dict[str, Any]()
    for table in tables:
        for name in filter(declared.__contains__, _keys(table)):
            if name in values:
                raise InputError(f"{origin} gives {name} twice. Remove one of them.")
            values[name] = table[name]
            if _is_frame(table) and declared[name].shape:
                sizes[declared[name].shape[0]] = len(table)
    return NamedValues(origin, ChainMap(values, sizes))


def _is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "keys")


def _keys(table: Any) -> list[Any]:
    return list(table.keys())
