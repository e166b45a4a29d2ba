"""Stan statements that rebuild each declared parameter from the unconstrained vector.

The order is Stan's own: declarations as written, arrays by their first index, matrices by
column. The constraints are Stan's `*_jacobian` functions, so the density is unchanged.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

from aestan.stan.syntax import Declaration, Type

# Base type: its count of free values, and its value from them. m and n are the declared sizes.
_ELEMENTS = {
    "vector": ("{m}", "{free}"),
    "row_vector": ("{m}", "{free}'"),
    "matrix": ("{m} * {n}", "to_matrix({free}, {m}, {n})"),
    "ordered": ("{m}", "ordered_jacobian({free})"),
    "positive_ordered": ("{m}", "positive_ordered_jacobian({free})"),
    "unit_vector": ("{m}", "unit_vector_jacobian({free})"),
    "simplex": ("{m} - 1", "simplex_jacobian({free})"),
    "sum_to_zero_vector": ("{m} - 1", "sum_to_zero_jacobian({free})"),
    "sum_to_zero_matrix": (
        "({m} - 1) * ({n} - 1)",
        "sum_to_zero_jacobian(to_matrix({free}, {m} - 1, {n} - 1))",
    ),
    "corr_matrix": ("choose({m}, 2)", "corr_matrix_jacobian({free}, {m})"),
    "cov_matrix": ("choose({m} + 1, 2)", "cov_matrix_jacobian({free}, {m})"),
    "cholesky_factor_corr": ("choose({m}, 2)", "cholesky_factor_corr_jacobian({free}, {m})"),
    "cholesky_factor_cov": (
        "choose({n} + 1, 2) + ({m} - {n}) * {n}",
        "cholesky_factor_cov_jacobian({free}, {m}, {n})",
    ),
    "column_stochastic_matrix": (
        "({m} - 1) * {n}",
        "stochastic_column_jacobian(to_matrix({free}, {m} - 1, {n}))",
    ),
    "row_stochastic_matrix": (
        "{m} * ({n} - 1)",
        "stochastic_row_jacobian(to_matrix({free}, {m}, {n} - 1))",
    ),
}


def free_size(kind: Type) -> str:
    """An expression for the number of unconstrained values."""
    if kind.base == "tuple":
        factors = [" + ".join(free_size(member) for member in kind.members)]
    elif kind.is_complex:
        factors = ["2", *kind.sizes]
    else:
        factors = [] if kind.base == "real" else [_element(kind, "")[0]]
    factors = [*kind.dims, *factors] or ["1"]
    return factors[0] if len(factors) == 1 else " * ".join(map(_grouped, factors))


def decoding(declarations: Iterable[Declaration], prefix: str, vector: str = "") -> list[str]:
    """Lines that read the vector, by default `<prefix>theta`, from the position `<prefix>at` on."""
    writer = _Writer(prefix, vector or f"{prefix}theta")
    return [line for found in declarations for line in writer.variable(found.name, found.type, 0)]


class _Writer:
    def __init__(self, prefix: str, vector: str) -> None:
        self.prefix, self.theta, self.at = prefix, vector, f"{prefix}at"

    def variable(self, name: str, kind: Type, depth: int) -> list[str]:
        if kind.base == "real" and len(kind.dims) == 1:
            return self.read(name, kind, f"to_array_1d({self.slice(kind)})")
        if kind.dims:
            counter = f"{self.prefix}i{depth + 1}"
            # A bound may be a whole array, so it is applied once all elements are read.
            element = replace(kind, dims=kind.dims[1:], bounds={})
            lines = _loop(
                counter, kind.dims[0], self.variable(f"{name}[{counter}]", element, depth + 1)
            )
            return lines + ([f"{name} = {_bounded(name, kind)};"] if kind.bounds else [])
        if kind.base == "tuple":
            return [
                line
                for slot, member in enumerate(kind.members, 1)
                for line in self.variable(f"{name}.{slot}", member, depth)
            ]
        if kind.is_complex:
            return self.complex_numbers(name, kind, depth)
        if kind.base == "real":
            return self.read(name, kind, f"{self.theta}[{self.at} + 1]")
        return self.read(name, kind, _element(kind, self.slice(kind))[1])

    def complex_numbers(self, name: str, kind: Type, depth: int) -> list[str]:
        counters = [f"{self.prefix}i{depth + axis + 1}" for axis in range(len(kind.sizes))]
        value = f"to_complex({self.theta}[{self.at} + 1], {self.theta}[{self.at} + 2])"
        element = f"{name}[{', '.join(counters)}]" if counters else name
        lines = self.read(element, Type("complex"), value)
        for counter, size in zip(counters, kind.sizes, strict=True):
            lines = _loop(counter, size, lines)
        return lines

    def slice(self, kind: Type) -> str:
        return f"{self.theta}[({self.at} + 1):({self.at} + {_grouped(free_size(kind))})]"

    def read(self, name: str, kind: Type, value: str) -> list[str]:
        return [f"{name} = {_bounded(value, kind)};", f"{self.at} += {free_size(kind)};"]


def _element(kind: Type, free: str) -> tuple[str, str]:
    sizes = {"m": _grouped(kind.sizes[0]), "n": _grouped(kind.sizes[-1])}
    count, value = _ELEMENTS[kind.base]
    return count.format(**sizes), value.format(free=free, **sizes)


def _bounded(value: str, kind: Type) -> str:
    bounds = kind.bounds
    if "offset" in bounds or "multiplier" in bounds:
        shift = f"{bounds.get('offset', '0')}, {bounds.get('multiplier', '1')}"
        return f"offset_multiplier_jacobian({value}, {shift})"
    sides = [side for side in ("lower", "upper") if side in bounds]
    if not sides:
        return value
    return f"{'_'.join(sides)}_bound_jacobian({value}, {', '.join(bounds[s] for s in sides)})"


def _loop(counter: str, size: str, body: list[str]) -> list[str]:
    return [f"for ({counter} in 1:{_grouped(size)}) {{", *(f"  {line}" for line in body), "}"]


def _grouped(expression: str) -> str:
    return expression if re.fullmatch(r"\w+", expression) else f"({expression})"
