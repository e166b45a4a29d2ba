"""A Stan program with its data, and what is known of its posterior."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from benchmarks.calibration.exact import Exact

MOST_COLUMNS = 24  # judged per quantity


@dataclass(frozen=True)
class Quantity:
    """Linear combinations of a variable's elements. The judge forms them: no sampler sees them."""

    variable: str
    exact: Exact
    combinations: Array | None = None  # (columns, elements); without them, the leading elements


@dataclass(frozen=True)
class Problem:
    program: str
    data: dict[str, Any]
    quantities: dict[str, Quantity]
    # One per chain, for both samplers. They hold every parameter in order, and none is constrained.
    inits: list[dict[str, Any]] = field(default_factory=list)
    # The same model for plain Stan, if the embedded engine miscomputes `program` as it is spelled.
    plain_program: str | None = None

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "model.stan").write_text(self.program)
        (folder / "data.json").write_text(as_json(self.data))
        exact = {label: asdict(quantity) for label, quantity in self.quantities.items()}
        (folder / "exact.json").write_text(as_json(exact))
        for chain, values in enumerate(self.inits, 1):
            (folder / f"inits-{chain}.json").write_text(as_json(values))


Kind = Callable[[np.random.Generator], Problem]


def as_json(value: Any) -> str:
    return json.dumps(value, default=lambda array: array.tolist())


def program(**blocks: str) -> str:
    """Blocks by name, with `_` for a space, in Stan's order. Empty ones are left out."""
    order = ["functions", "data", "parameters", "transformed_parameters", "model"]
    return "".join(
        f"{name.replace('_', ' ')} {{\n  {blocks[name].strip()}\n}}\n"
        for name in sorted(blocks, key=order.index)
        if blocks[name].strip()
    )


def plain(**exact: Exact) -> dict[str, Quantity]:
    """Variables that are judged as they stand."""
    return {name: Quantity(name, known) for name, known in exact.items()}


def leading(size: int) -> Array:
    return np.eye(min(size, MOST_COLUMNS), size)


def whole(rng: np.random.Generator, low: int, high: int) -> int:
    return int(rng.integers(low, high))


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))
