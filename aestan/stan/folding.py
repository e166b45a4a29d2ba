"""Finding regressions: a coefficient vector that meets data only as a product.

A prior counts only where the program's text shows that it reaches `target` once, with weight one,
since directions are dropped on its word. Every emitted program is compared with the original too.
"""

import re
from dataclasses import dataclass

from aestan.stan.program import CONSTANT_BLOCKS, Program
from aestan.stan.scanner import scan
from aestan.stan.syntax import Declaration, Node, Type, walk

DENSITY_BLOCKS = ("transformed parameters", "model")

_GLM = re.compile(r"(\w+)_glm(?:_lu?p[dm]f)?")
_NORMAL = re.compile(r"(std_)?normal(?:_lu?pdf)?")
_REDUCTION = re.compile(r"\w+_l(u?p[dm]f|c?cdf)|sum|dot_self|dot_product")
_SCALAR_FUNCTIONS = ("log", "exp", "sqrt", "inv", "inv_sqrt", "square", "abs", "pow", "log1p_exp")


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


def fold_of(program: Program, coefficients: str) -> Fold | None:
    return next((f for f in find_folds(program) if f.coefficients.name == coefficients), None)


def counted_once(program: Program) -> list[Node]:
    """The statements and terms that provably add to the log density once, with weight one.

    They stand at the top level of their block. A term may go by way of a sum such as `lprior`,
    if that is only ever added to, and is then read once, as such a term itself.
    """
    statements = program.statements(*DENSITY_BLOCKS)
    if any(call.kind == "call" and call.text == "target" for call in walk(statements)):
        return []
    if "target()" in "".join(token.text for token in scan(program.body("functions"))):
        return []
    found: list[Node] = []
    for at, statement in enumerate(statements):
        if statement.kind in ("tilde", "for"):
            found.append(statement)
        # A term that is added to a vector would count once per element.
        elif _added_to(statement) == "target" and _is_scalar(program, statement.children[1]):
            terms = _summands(statement.children[1])
            found += terms
            for name in (term.text for term in terms if term.kind == "name"):
                found += _accumulated(name, statements[:at], statements[at:])
    return found


def _accumulated(name: str, before: list[Node], after: list[Node]) -> list[Node]:
    additions = [statement for statement in before if _added_to(statement) == name]
    declared = [
        s for s in before if [(d.name, d.type) for d in s.declared] == [(name, Type("real"))]
    ]
    uses = sum(node.is_name(name) for node in walk([*before, *after]))
    if not declared or uses != len(additions) + 1:
        return []
    values = [*declared[0].children, *(addition.children[1] for addition in additions)]
    return [term for value in values for term in _summands(value)]


def _added_to(statement: Node) -> str | None:
    adds = statement.kind == "assignment" and statement.text == "+="
    return statement.children[0].text if adds and statement.children[0].kind == "name" else None


def _summands(expression: Node) -> list[Node]:
    """The terms that have a plus sign."""
    added, waiting = [], [expression]
    while waiting:
        node = waiting.pop()
        if node.kind == "binary" and node.text == "-":
            waiting.append(node.children[0])
        elif (node.kind, node.text) in (("binary", "+"), ("brackets", "(")):
            waiting += node.children
        else:
            added.append(node)
    return added


class _Finder:
    def __init__(self, program: Program, coefficients: Declaration) -> None:
        self.program, self.coefficients, self.name = program, coefficients, coefficients.name
        self.constants = {d.name: d.type for d in program.declarations(*CONSTANT_BLOCKS)}

    def fold(self) -> Fold:
        statements = self.program.statements("parameters", *DENSITY_BLOCKS)
        nodes = walk(self.program.statements(*DENSITY_BLOCKS))
        products = [found for node in nodes if (found := self.product(node))]
        priors = [prior for node in counted_once(self.program) if (prior := self.prior(node))]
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

    def prior(self, node: Node) -> Prior | None:
        """A Gaussian prior on all of β."""
        if node.kind == "for":
            return self.looped_prior(node)
        on_beta = node.children and node.children[0].is_name(self.name)
        return self.normal(node, node) if on_beta else None

    def looped_prior(self, loop: Node) -> Prior | None:
        over, body = loop.children
        if body.kind == "block" and len(body.children) == 1:
            body = body.children[0]
        if _added_to(body) == "target":
            body = body.children[1]

        def compact(node: Node) -> str:
            return self.program.quote(node).replace(" ", "")

        whole = f"1:{self.coefficients.type.sizes[0]}".replace(" ", "")
        if compact(over) != whole or not body.children:
            return None
        is_element = compact(body.children[0]) == f"{self.name}[{loop.text}]"
        return self.normal(body, loop) if is_element else None

    def normal(self, node: Node, replaced: Node) -> Prior | None:
        if node.kind not in ("tilde", "call") or not (found := _NORMAL.fullmatch(node.text)):
            return None
        if found[1]:
            return Prior(replaced, "0", "1", True)
        if len(node.children) != 3:
            return None
        _, location, scale = node.children
        constant = self.is_constant(scale)
        if not self.is_constant(location) or not (constant or _is_scalar(self.program, scale)):
            return None
        return Prior(replaced, self.program.quote(location), self.program.quote(scale), constant)

    def is_constant(self, node: Node) -> bool:
        return all(
            part.text in self.constants
            if part.kind == "name"
            else not (part.kind == "call" and re.search(r"^target$|_lp$|_jacobian$", part.text))
            for part in walk([node])
        )


def _is_scalar(program: Program, expression: Node) -> bool:
    declared = program.declarations(*CONSTANT_BLOCKS, "parameters", *DENSITY_BLOCKS)
    scalars = {d.name for d in declared if d.type.base in ("real", "int") and not d.type.dims}
    waiting = [expression]
    while waiting:
        part = waiting.pop()
        is_call = part.kind == "call"
        if is_call and _REDUCTION.fullmatch(part.text):
            continue
        if not (
            part.kind in ("number", "binary", "prefix")
            or (part.kind == "name" and part.text in scalars)
            or (part.kind == "brackets" and part.text == "(")
            or (is_call and part.text in _SCALAR_FUNCTIONS)
        ):
            return False
        waiting += part.children
    return True


def _untransposed(node: Node) -> Node:
    return node.children[0] if node.kind == "transpose" else node
