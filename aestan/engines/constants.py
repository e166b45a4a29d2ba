"""The values of Stan expressions over data and transformed data.

Python needs a few of them: sizes, a design matrix, a prior's scale. Rather than interpret Stan, a
tiny program on the embedded engine has them as its gradient. None means that it could not tell.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError
from aestan.common.templates import render
from aestan.engines.embedded import EmbeddedEngine
from aestan.engines.inits import with_sizes
from aestan.engines.payload import Payload
from aestan.stan.program import Program
from aestan.stan.scanner import names_in
from aestan.stan.source import Source
from aestan.stan.syntax import Type


class Constants:
    def __init__(self, program: Program, data: Mapping[str, Any], seed: int) -> None:
        self._program, self._data, self._seed = program, data, seed
        self._probe = f"{program.prefix}probe"
        self._known: dict[str, int] = {}

    def integers(self, expressions: list[str]) -> list[int] | None:
        for expression in expressions:
            if re.fullmatch(r"[0-9]+", expression):
                self._known[expression] = int(expression)
            elif expression in self._data and np.ndim(self._data[expression]) == 0:
                self._known[expression] = int(self._data[expression])
        if unknown := sorted(set(expressions) - set(self._known)):
            terms = (f"target += {self._probe}[{i}] * ({e});" for i, e in enumerate(unknown, 1))
            values = self._gradients(" ".join(terms), np.zeros((1, len(unknown))))
            if values is None:
                return None
            self._known |= zip(unknown, map(round, values[0]), strict=True)
        return [self._known[expression] for expression in expressions]

    def design(self, name: str, kind: Type, rows: int, columns: int) -> Array | None:
        if name in self._data:
            return np.asarray(self._data[name])
        if kind.dims:
            row = f"segment({self._probe}, ({self._probe}_i - 1) * {columns} + 1, {columns})"
            term = f"dot_product({name}[{self._probe}_i], {row})"
            statement = f"for ({self._probe}_i in 1:{rows}) target += {term};"
        else:
            statement = f"target += dot_product(to_vector({name}'), {self._probe});"
        values = self._gradients(statement, np.zeros((1, rows * columns)))
        return None if values is None else values.reshape(rows, columns)

    def normal(self, location: str, scale: str, size: int) -> tuple[Array, Array] | None:
        """The two arguments as vectors, whether they were written as scalars or containers."""
        values = []
        for expression in (location, scale):
            if re.fullmatch(r"[0-9]+\.?[0-9]*", expression):
                values.append(np.full(size, float(expression)))
                continue
            at_zero = self._gradients(
                f"{self._probe} ~ normal({expression}, 1);", np.zeros((1, size))
            )
            if at_zero is None:
                return None
            values.append(at_zero[0])
        return values[0], values[1]

    def _gradients(self, statement: str, points: Array) -> Array | None:
        program, used = self._program, names_in(statement)
        needs_all = any(found.name in used for found in program.declarations("transformed data"))
        declared = [
            found
            for found in program.declarations("data")
            if found.name in self._data and (needs_all or found.name in used)
        ]
        text = render(
            "probe.stan.j2",
            functions=program.body("functions")
            if used & names_in(program.body("functions")) or needs_all
            else "",
            data=[(with_sizes(d.type, self._data[d.name]), d.name) for d in declared],
            transformed_data=program.body("transformed data") if needs_all else "",
            probe=self._probe,
            size=points.shape[1],
            statement=statement,
        )
        data = Payload("").plus({found.name: self._data[found.name] for found in declared})
        try:
            model = EmbeddedEngine().load(Program(Source(text)), data, self._seed)
            gradients = model.log_density(points)[1]
        except AestanError:
            return None
        return gradients if np.isfinite(gradients).all() else None
