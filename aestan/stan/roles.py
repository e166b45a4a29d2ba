"""What a program's outputs are for, as far as its text tells. It decides only what is shown."""

import re
from functools import cached_property

from aestan.stan.program import DENSITY_BLOCKS, OUTPUT_BLOCKS, Program
from aestan.stan.scanner import DENSITY_SUFFIX
from aestan.stan.syntax import Declaration, Node, walk

_DERIVED_BLOCKS = OUTPUT_BLOCKS[1:]
_RAW = re.compile(r"(^|_)(raw|tilde)(_|$)")


class Roles:
    def __init__(self, program: Program) -> None:
        self._program = program
        self.parameters = {found.name: found for found in program.declarations("parameters")}
        self.derived = {found.name: found for found in program.declarations(*_DERIVED_BLOCKS)}

    def is_random(self, name: str) -> bool:
        return any(read.endswith("_rng") for read in self.sources(name))

    def is_density(self, name: str) -> bool:
        return any(DENSITY_SUFFIX.search(read) for read in self.sources(name))

    def sources(self, name: str) -> set[str]:
        """The variables and functions that it is computed from, through any number of steps."""
        found, waiting = set[str](), [name]
        while waiting:
            fresh = self._read_by.get(waiting.pop(), set()) - found
            found |= fresh
            waiting += fresh
        return found

    def made_from(self, parameter: str) -> list[str]:
        """The outputs, less random numbers and log densities."""
        made = (name for name in self.derived if parameter in self.sources(name))
        return [name for name in made if not (self.is_random(name) or self.is_density(name))]

    @cached_property
    def standardised(self) -> list[str]:
        """Parameters that only serve to make others, as in a non-centred hierarchy."""
        return [name for name, found in self.parameters.items() if self._is_standardised(found)]

    @cached_property
    def successors(self) -> dict[str, str]:
        """For a parameter in the sampler's terms, the output that gives it in the reader's."""
        found = {}
        for name, declared in self.parameters.items():
            made = self.made_from(name)
            if declared.type.base.startswith("cholesky_factor"):
                square = declared.type.shape
                made = [own for own in made if self.derived[own].type.shape == square]
            elif _RAW.search(name):
                made = [own for own in made if self.derived[own].type.shape == declared.type.shape]
            else:
                made = [own for own in made if self._undoes_centring(own, name)]
            if made:
                found[name] = made[0]
        return found

    @cached_property
    def outcomes(self) -> set[str]:
        """The data that have a distribution."""
        data = {found.name for found in self._program.declarations("data")}
        return data & {name for name, _, _ in self._distributions}

    def _is_standardised(self, declared: Declaration) -> bool:
        name, kind = declared.name, declared.type
        if _RAW.search(name):
            return bool(self.made_from(name))
        if kind.bounds or not kind.shape or not self._is_standard_normal(name):
            return False
        return name.startswith("z") or any(
            sorted(own.type.shape) == sorted(kind.shape)
            and self.parameters.keys() & self.sources(own.name) > {name}
            for own in self._program.declarations("transformed parameters")
        )

    def _is_standard_normal(self, name: str) -> bool:
        return any(
            variate == name and (family, arguments) in (("std_normal", []), ("normal", ["0", "1"]))
            for variate, family, arguments in self._distributions
        )

    def _undoes_centring(self, output: str, intercept: str) -> bool:
        """As `b_Intercept = Intercept - dot_product(means, b)` does."""
        constants = {found.name for found in self._program.declarations("transformed data")}
        for value in self._values.get(output, []):
            is_sum = value.kind == "binary" and value.text in ("+", "-")
            if is_sum and value.children[0].is_name(intercept):
                shift = _names(value.children[1])
                if shift & constants and shift & (self.parameters | self.derived).keys():
                    return self.derived[output].type.shape == self.parameters[intercept].type.shape
        return False

    @cached_property
    def _values(self) -> dict[str, list[Node]]:
        """All that is assigned to each variable."""
        values = dict[str, list[Node]]()
        for node in walk(self._program.statements(*_DERIVED_BLOCKS)):
            if node.kind == "assignment":
                values.setdefault(_variable(node.children[0]), []).append(node.children[1])
            for found in node.declared:
                values.setdefault(found.name, []).extend(self._initial(node, found))
        return values

    def _initial(self, node: Node, declared: Declaration) -> list[Node]:
        """A declaration's children are also its sizes, its bounds and its neighbours' values."""
        text, lead = self._program.text, re.compile(rf"\b{declared.name}\s*=\s*$")
        starts = [node.start, *(child.end for child in node.children)]
        pairs = zip(starts, node.children, strict=False)
        return [child for start, child in pairs if lead.search(text[start : child.start])]

    @cached_property
    def _read_by(self) -> dict[str, set[str]]:
        return {name: _names(*values) for name, values in self._values.items()}

    @cached_property
    def _distributions(self) -> list[tuple[str, str, list[str]]]:
        """Each one's variate, family and arguments."""
        found = []
        for node in walk(self._program.statements(*DENSITY_BLOCKS)):
            is_call = node.kind == "call" and DENSITY_SUFFIX.search(node.text) and node.children
            if is_call or node.kind in ("tilde", "truncated"):
                arguments = [child.text.removesuffix(".0") for child in node.children[1:]]
                found.append(
                    (_variable(node.children[0]), DENSITY_SUFFIX.sub("", node.text), arguments)
                )
        return found


def _names(*nodes: Node) -> set[str]:
    return {node.text for node in walk(nodes) if node.kind in ("name", "call")}


def _variable(node: Node) -> str:
    """The `z` of `z[1]` or `to_vector(z)`."""
    return next((own.text for own in walk([node]) if own.kind == "name"), "")
