"""How the program declares each parameter and gives it a prior, as far as checks and advice ask."""

import re

from aestan.stan.program import DENSITY_BLOCKS, Program
from aestan.stan.scanner import names_in
from aestan.stan.syntax import Node, walk

_DENSITY, _MASS = re.compile(r"_lu?pdf$"), re.compile(r"_lu?pmf$")
_ORDINARY = ("normal", "std_normal", "student_t", "cauchy", "exponential")
_ORDINARY_FROM_SHAPE_ONE = ("gamma", "weibull")
_LOCATION_AND_SCALE = re.compile(
    r"(multi_)?(normal|student_t)(_cholesky)?|cauchy|double_exponential|logistic"
)


class Priors:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._types = {found.name: found.type for found in program.declarations("parameters")}
        self._statements = dict[str, Node]()
        self._sources = dict[str, set[str]]()  # the names from which each variable is computed
        self._products = list[set[str]]()  # the names in each product, or call of a function
        for node in walk(program.statements(*DENSITY_BLOCKS)):
            if node.kind == "tilde" or (node.kind == "call" and _DENSITY.search(node.text)):
                for name in self._names(*node.children[:1]) & self._types.keys():
                    self._statements.setdefault(name, node)
            elif node.kind == "assignment":
                assigned = next(part for part in walk(node.children) if part.kind == "name")
                self._sources.setdefault(assigned.text, set()).update(self._names(node))
            elif node.text in ("*", ".*") or (node.kind == "call" and not _MASS.search(node.text)):
                self._products.append(self._names(node))
            for found in node.declared:
                self._sources.setdefault(found.name, set()).update(self._names(node))

    def is_scale(self, name: str) -> bool:
        return name in self._types and "lower" in self._types[name].bounds

    def has_ordinary_prior(self, name: str) -> bool:
        """Tell whether it is a scale whose prior is proper, and has a finite density at zero."""
        node = self._statements.get(name)
        if not (node and self.is_scale(name) and self._names(*node.children[:1]) == {name}):
            return False
        is_plain = "(" not in self._program.quote(node.children[0])
        family = _DENSITY.sub("", node.text)
        if family in _ORDINARY_FROM_SHAPE_ONE:
            shape = self._program.quote(node.children[1])
            return is_plain and bool(re.fullmatch(r"[1-9]\d*(\.\d*)?", shape))
        return is_plain and family in _ORDINARY

    def scaled_by(self, name: str) -> set[str]:
        """The parameters that multiply it, if it holds the raw values of a non-centred prior."""
        if name in self._types and (multiplier := self._types[name].bounds.get("multiplier")):
            return self._parameters(names_in(multiplier))
        if not (node := self._statements.get(name)):
            return set()
        family, arguments = _DENSITY.sub("", node.text), [one.text for one in node.children[1:]]
        if family != "std_normal" and (family, arguments) != ("normal", ["0", "1"]):
            return set()
        factors = (names - {name} for names in self._products if name in names)
        return self._parameters(set().union(*factors)) - {name}

    def centred_on(self, name: str) -> set[str]:
        """The parameters that set the location or scale of its prior, if that is centred."""
        node = self._statements.get(name)
        if not node or self.scaled_by(name):
            return set()
        is_known = _LOCATION_AND_SCALE.fullmatch(_DENSITY.sub("", node.text))
        return self._parameters(self._names(*node.children[1:])) if is_known else set()

    def statement(self, name: str) -> str:
        node = self._statements[name]
        return " ".join(self._program.text[node.start : node.end].rstrip(";").split())

    def _parameters(self, names: set[str]) -> set[str]:
        """Those among the names, and those from which the others are computed."""
        reached = set[str]()
        while names:
            reached |= names
            names = {source for one in names for source in self._sources.get(one, ())} - reached
        return reached & self._types.keys()

    def _names(self, *nodes: Node) -> set[str]:
        return {name for node in nodes for name in names_in(self._program.quote(node))}
