"""Finding where a vector β, or a multiple of it, meets a data matrix as a product."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace

from aestan.stan.counting import is_constant, is_pure, is_scalar
from aestan.stan.program import Program
from aestan.stan.syntax import Node, Type, walk

_GLM = re.compile(r"(\w+)_glm(?:_lu?p[dm]f)?")
_SUMMERS = ("reduce_sum", "reduce_sum_static")


@dataclass(frozen=True)
class Multiple:
    """factors·(units .* β), as text. The factors are scalars, and the units are data."""

    factors: tuple[str, ...] = ()
    units: str | None = None


@dataclass(frozen=True)
class Product:
    """`node` is X·b or X[rows]·b, for the multiple b. In a call it is b, and `argument` is X."""

    node: Node
    design: str
    multiple: Multiple
    rows: Node | None = None
    argument: Node | None = None


@dataclass
class Products:
    """`multiples` has β's name, and those of the variables that hold a multiple of it."""

    program: Program
    constants: Mapping[str, Type]
    scalars: Container[str] = ()
    multiples: dict[str, Multiple] = field(default_factory=dict)
    enters_functions: bool = True

    def within(self, statements: list[Node]) -> list[Product]:
        return [found for node in walk(statements) if (found := self._product(node))]

    def uses(self, nodes: list[Node]) -> int:
        return sum(node.kind == "name" and node.text in self.multiples for node in walk(nodes))

    def multiple(self, node: Node) -> Multiple | None:
        if node.kind == "name":
            return self.multiples.get(node.text)
        if (node.kind, node.text, len(node.children)) == ("brackets", "(", 1):
            return self.multiple(node.children[0])
        if node.kind != "binary" or node.text not in ("*", ".*", "/", "./"):
            return None
        own, other = node.children
        if node.text[-1] == "*" and self.uses([other]):
            own, other = other, own
        inner = None if self.uses([other]) else self.multiple(own)
        return inner and self.scaled(inner, other, node.text)

    def scaled(self, multiple: Multiple, by: Node, operator: str) -> Multiple | None:
        text = f"{'inv' * (operator[-1] == '/')}({self.program.quote(by)})"
        if is_scalar(by, self.scalars) and is_pure(by):
            return replace(multiple, factors=(*multiple.factors, text))
        is_units = operator[0] == "." and not multiple.units and is_constant(by, self.constants)
        return replace(multiple, units=text) if is_units else None

    def _product(self, node: Node) -> Product | None:
        is_call = node.kind in ("call", "tilde", "truncated")
        if is_call and (family := _GLM.fullmatch(node.text)):
            return self._glm(family[1], node.children)
        is_product = node.kind == "binary" and node.text == "*"
        if not (is_product or (node.kind == "call" and node.text == "dot_product")):
            return self._passed_on(node) if is_call and self.enters_functions else None
        left, right = node.children
        # β' * X is another product, so a whole matrix counts only on the left and untransposed.
        if self._is_design(left) and (multiple := self.multiple(right)):
            return Product(node, left.text, multiple)
        for beta, other in ((right, left), (left, right)):
            rows = self._rows(_untransposed(other))
            if rows and (multiple := self.multiple(_untransposed(beta))):
                design, index = rows
                transposed = other.kind == "transpose"
                if is_product and not self._gives_rows(design, transposed, beta is right, index):
                    return None
                return Product(node, design, multiple, index)
        return None

    def _gives_rows(self, design: str, transposed: bool, on_left: bool, index: Node) -> bool:
        """Whether `*` is the inner product with each chosen row, and not an outer one."""
        is_row = (self.constants[design].base != "vector") != transposed
        return is_row == on_left and (on_left or index.kind != "range")

    def _glm(self, family: str, arguments: tuple[Node, ...]) -> Product | None:
        design_at = 2 if family == "binomial_logit" else 1
        beta_at = design_at + (1 if family == "ordered_logistic" else 2)
        if len(arguments) <= beta_at or not (multiple := self.multiple(arguments[beta_at])):
            return None
        argument = arguments[design_at]
        if self._is_design(argument):
            return Product(arguments[beta_at], argument.text, multiple, None, argument)
        if rows := self._rows(argument):
            return Product(arguments[beta_at], rows[0], multiple, rows[1], argument)
        return None

    def _passed_on(self, call: Node) -> Product | None:
        """A call of the user's function that uses X and b for nothing but their product."""
        name = call.children[0].text if call.text in _SUMMERS else call.text
        name = re.sub(r"_lup([dm]f)$", r"_lp\1", name)
        endings = ("",) if call.kind == "call" else ("_lpdf", "_lpmf")
        found = [f for ending in endings for f in self.program.functions.get(name + ending, [])]
        if len(found) != 1 or len(found[0].arguments) != len(call.children):
            return None
        passed = list(zip(found[0].arguments, call.children, strict=True))
        passed = passed[3:] if call.text in _SUMMERS else passed
        designs = [(x, X) for x, X in passed if self._is_design(X)]
        for beta, node in passed:
            for design, argument in designs if (multiple := self.multiple(node)) else ():
                kind, body = self.constants[argument.text], found[0].body
                inside = Products(self.program, {design: kind}, (), {beta: Multiple()}, False)
                count = sum(not product.multiple.units for product in inside.within(body))
                rows = sum(part.is_name(design) for part in walk(body))
                if multiple and not kind.dims and 0 < count == rows == inside.uses(body):
                    return Product(node, argument.text, multiple, None, argument)
        return None

    def _is_design(self, node: Node) -> bool:
        kind = self.constants.get(node.text) if node.kind == "name" else None
        if kind is None:
            return False
        return (kind.base, len(kind.dims)) in (("matrix", 0), ("row_vector", 1), ("vector", 1))

    def _rows(self, node: Node) -> tuple[str, Node] | None:
        """The design and the index in X[i], X[i, :] or row(X, i)."""
        is_row_call = node.kind == "call" and node.text == "row"
        if not (node.kind == "index" or is_row_call) or not self._is_design(node.children[0]):
            return None
        design, index, *columns = node.children
        if any(column.kind != "range" or column.children for column in columns):
            return None
        return None if self.uses([index]) else (design.text, index)


def _untransposed(node: Node) -> Node:
    return node.children[0] if node.kind == "transpose" else node
