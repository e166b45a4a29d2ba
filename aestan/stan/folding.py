"""Finding regressions: a coefficient vector that meets data only as a product.

This recognises structure and proves nothing. Every program emitted from a `Fold` is compared with
the original before it is used.
"""

import re
from dataclasses import dataclass

from aestan.stan.program import CONSTANT_BLOCKS, Program
from aestan.stan.syntax import Declaration, Node, Type, walk

DENSITY_BLOCKS = ("transformed parameters", "model")

_GLM = re.compile(r"(\w+)_glm(?:_lu?p[dm]f)?")
_NORMAL = re.compile(r"(std_)?normal(?:_lu?pdf)?")
_SCALAR_FUNCTIONS = ("exp", "sqrt", "inv", "inv_sqrt", "square", "abs", "pow", "log1p_exp")


@dataclass(frozen=True)
class Product:
    """`node` is X·β or X[rows]·β. In a *_glm call it is β alone, and `argument` is X."""

    node: Node
    design: str
    rows: Node | None = None
    argument: Node | None = None


@dataclass(frozen=True)
class Prior:
    """β ~ normal(location, scale), as the statement, loop or call `node`."""

    node: Node
    location: str
    scale: str
    scale_is_constant: bool


@dataclass(frozen=True)
class Fold:
    coefficients: Declaration
    products: list[Product]
    designs: dict[str, Type]
    prior: Prior | None  # set only if the products and the prior are all that β is used for


def find_folds(program: Program) -> list[Fold]:
    """One for each unconstrained vector parameter that is multiplied by a data matrix."""
    folds = (
        _Finder(program, declaration).fold()
        for declaration in program.declarations("parameters")
        if declaration.type == Type("vector", declaration.type.sizes)
    )
    return [fold for fold in folds if fold.products]


class _Finder:
    def __init__(self, program: Program, coefficients: Declaration) -> None:
        self.program, self.coefficients, self.name = program, coefficients, coefficients.name
        self.constants = {d.name: d.type for d in program.declarations(*CONSTANT_BLOCKS)}

    def fold(self) -> Fold:
        statements = self.program.statements("parameters", *DENSITY_BLOCKS)
        nodes = walk(self.program.statements(*DENSITY_BLOCKS))
        products = [found for node in nodes if (found := self.product(node))]
        priors = [found for statement in statements for found in self.priors(statement)]
        uses = sum(node.is_name(self.name) for node in walk(statements))
        alone = len(priors) == 1 and uses == len(products) + 1
        designs = {product.design: self.constants[product.design] for product in products}
        return Fold(self.coefficients, products, designs, priors[0] if alone else None)

    def product(self, node: Node) -> Product | None:
        if node.kind in ("call", "tilde", "truncated") and (family := _GLM.fullmatch(node.text)):
            return self.glm(family[1], node.children)
        is_product = node.kind == "binary" and node.text == "*"
        if not (is_product or (node.kind == "call" and node.text == "dot_product")):
            return None
        left, right = node.children
        # β' * X is another product, so a whole matrix counts only on the left and untransposed.
        if right.is_name(self.name) and self.is_design(left):
            return Product(node, left.text)
        for beta, other in ((right, left), (left, right)):
            rows = self.rows(_untransposed(other))
            if rows and _untransposed(beta).is_name(self.name):
                design, index = rows
                transposed = other.kind == "transpose"
                if is_product and not self.gives_rows(design, transposed, beta is right, index):
                    return None
                return Product(node, design, index)
        return None

    def gives_rows(self, design: str, transposed: bool, on_left: bool, index: Node) -> bool:
        """Whether `*` is the inner product with each chosen row, and not an outer one."""
        is_row = (self.constants[design].base != "vector") != transposed
        return is_row == on_left and (on_left or index.kind != "range")

    def glm(self, family: str, arguments: tuple[Node, ...]) -> Product | None:
        design_at = 2 if family == "binomial_logit" else 1
        beta_at = design_at + (1 if family == "ordered_logistic" else 2)
        if len(arguments) <= beta_at or not arguments[beta_at].is_name(self.name):
            return None
        argument = arguments[design_at]
        if self.is_design(argument):
            return Product(arguments[beta_at], argument.text, None, argument)
        if rows := self.rows(argument):
            return Product(arguments[beta_at], rows[0], rows[1], argument)
        return None

    def is_design(self, node: Node) -> bool:
        kind = self.constants.get(node.text) if node.kind == "name" else None
        if kind is None:
            return False
        return (kind.base, len(kind.dims)) in (("matrix", 0), ("row_vector", 1), ("vector", 1))

    def rows(self, node: Node) -> tuple[str, Node] | None:
        """The design and the index in X[i], X[i, :] or row(X, i)."""
        is_row_call = node.kind == "call" and node.text == "row"
        if not (node.kind == "index" or is_row_call) or not self.is_design(node.children[0]):
            return None
        design, index, *columns = node.children
        if any(column.kind != "range" or column.children for column in columns):
            return None
        mentions_beta = any(part.is_name(self.name) for part in walk([index]))
        return None if mentions_beta else (design.text, index)

    def priors(self, statement: Node) -> list[Prior]:
        """Gaussian priors on all of β in a statement that runs exactly once."""
        if statement.kind == "for":
            return self.looped_prior(statement)
        if statement.kind not in ("tilde", "assignment", "declaration"):
            return []
        return [
            prior
            for node in walk([statement])
            if node.children
            and node.children[0].is_name(self.name)
            and (prior := self.normal(node, node))
        ]

    def looped_prior(self, loop: Node) -> list[Prior]:
        over, body = loop.children
        if body.kind == "block" and len(body.children) == 1:
            body = body.children[0]
        if body.kind == "assignment" and body.children[0].is_name("target") and body.text == "+=":
            body = body.children[1]

        def compact(node: Node) -> str:
            return self.program.quote(node).replace(" ", "")

        whole = f"1:{self.coefficients.type.sizes[0]}".replace(" ", "")
        if compact(over) != whole or not body.children:
            return []
        if compact(body.children[0]) != f"{self.name}[{loop.text}]":
            return []
        prior = self.normal(body, loop)
        return [prior] if prior else []

    def normal(self, node: Node, replaced: Node) -> Prior | None:
        if node.kind not in ("tilde", "call") or not (found := _NORMAL.fullmatch(node.text)):
            return None
        if found[1]:
            return Prior(replaced, "0", "1", True)
        if len(node.children) != 3:
            return None
        _, location, scale = node.children
        constant = self.is_constant(scale)
        if not self.is_constant(location) or not (constant or self.is_scalar(scale)):
            return None
        return Prior(replaced, self.program.quote(location), self.program.quote(scale), constant)

    def is_constant(self, node: Node) -> bool:
        return all(
            part.text in self.constants
            if part.kind == "name"
            else not (part.kind == "call" and re.search(r"^target$|_lp$|_jacobian$", part.text))
            for part in walk([node])
        )

    def is_scalar(self, node: Node) -> bool:
        declared = self.program.declarations(*CONSTANT_BLOCKS, "parameters", *DENSITY_BLOCKS)
        scalars = {d.name for d in declared if d.type.base in ("real", "int") and not d.type.dims}
        return all(
            part.kind in ("number", "binary", "prefix")
            or (part.kind == "name" and part.text in scalars)
            or (part.kind == "brackets" and part.text == "(")
            or (part.kind == "call" and part.text in _SCALAR_FUNCTIONS)
            for part in walk([node])
        )


def _untransposed(node: Node) -> Node:
    return node.children[0] if node.kind == "transpose" else node
