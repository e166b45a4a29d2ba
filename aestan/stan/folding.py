"""Finding regressions: a coefficient vector that meets data only as a product.

A prior counts only where the program's text shows that it reaches `target` once, with weight one,
since directions are dropped on its word. Every emitted program is compared with the original too.
"""

import re
from dataclasses import dataclass

from aestan.stan.counting import added_to, counted_once, is_constant, is_scalar, scalar_names
from aestan.stan.products import Multiple, Product, Products
from aestan.stan.program import CONSTANT_BLOCKS, DENSITY_BLOCKS, Program
from aestan.stan.syntax import Declaration, Node, Type, walk

_NORMAL = re.compile(r"(std_)?normal(?:_lu?pdf)?")


@dataclass(frozen=True)
class Prior:
    """β ~ normal(location, scale), as the statement, loop or call `node`. Without one, flat."""

    node: Node | None
    location: str = "0"
    scale: str = "1"
    scale_is_constant: bool = True


@dataclass(frozen=True)
class Alias:
    """A variable that is given a multiple of β, once, by these statements."""

    declared: Declaration
    value: Node
    statements: list[Node]


@dataclass(frozen=True)
class Fold:
    """Here β is the unconstrained vector: a declared multiplier is among the products' factors."""

    coefficients: Declaration
    products: list[Product]
    designs: dict[str, Type]
    aliases: list[Alias]
    prior: Prior | None  # set only if the products and the prior are all that β is used for
    has_fixed_prior: bool  # whether β's other uses are all in densities with no other parameter

    @property
    def units(self) -> str | None:
        return self.products[0].multiple.units


def find_folds(program: Program) -> list[Fold]:
    """One for each unbounded vector parameter that is multiplied by a data matrix."""
    folds = (
        _Finder(program, declaration).fold(statement)
        for statement in program.statements("parameters")
        for declaration in statement.declared
        if (declaration.type.base, declaration.type.dims) == ("vector", ())
    )
    return [fold for fold in folds if fold]


def fold_of(program: Program, coefficients: str) -> Fold | None:
    return next((f for f in find_folds(program) if f.coefficients.name == coefficients), None)


class _Finder:
    def __init__(self, program: Program, coefficients: Declaration) -> None:
        self.program, self.coefficients, self.name = program, coefficients, coefficients.name
        self.constants = {d.name: d.type for d in program.declarations(*CONSTANT_BLOCKS)}
        self.search = Products(program, self.constants, scalar_names(program))
        self.statements = program.statements(*DENSITY_BLOCKS)

    def fold(self, declaration: Node) -> Fold | None:
        if not (own := self.declared_multiple(declaration)):
            return None
        self.search.multiples[self.name] = own
        aliases = self.aliases()
        found = self.search.within(self.statements)
        if not (products := [p for p in found if p.multiple.units == found[0].multiple.units]):
            return None
        defining = [statement for alias in aliases for statement in alias.statements]
        others = self.search.uses([*self.program.statements("parameters"), *self.statements])
        others -= len(products) + self.search.uses(defining)
        priors = [prior for node in counted_once(self.program) if (prior := self.prior(node))]
        prior = self.of_unconstrained([*priors, Prior(None)][0], declaration)
        designs = {product.design: self.constants[product.design] for product in products}
        is_alone, is_fixed = others == len(priors) <= 1, others == self.fixed_densities()
        is_fixed &= not self.coefficients.type.bounds
        return Fold(
            self.coefficients, products, designs, aliases, prior if is_alone else None, is_fixed
        )

    def declared_multiple(self, declaration: Node) -> Multiple | None:
        bounds = self.coefficients.type.bounds
        if set(bounds) - {"offset", "multiplier"} or not _is_zero(bounds.get("offset", "0")):
            return None
        if multiplier := self.multiplier(declaration):
            return self.search.scaled(Multiple(), multiplier, ".*")
        return Multiple()

    def multiplier(self, declaration: Node) -> Node | None:
        bounds = self.coefficients.type.bounds
        return dict(zip(bounds, declaration.children, strict=False)).get("multiplier")

    def of_unconstrained(self, prior: Prior, declaration: Node) -> Prior | None:
        """A multiplier's Jacobian cancels a prior of the same scale."""
        if not (multiplier := self.multiplier(declaration)):
            return prior
        cancels = _is_zero(prior.location) and prior.scale == self.program.quote(multiplier)
        return Prior(prior.node) if prior.node and cancels else None

    def aliases(self) -> list[Alias]:
        """As in `vector[K] beta = tau * z`, where nothing in it changes afterwards."""
        found = []
        for declaration in (s for s in self.statements if len(s.declared) == 1):
            [declared] = declaration.declared
            if declared.type != Type("vector", declared.type.sizes):
                continue
            writes = [declaration] * (len(declaration.children) > 1)
            writes += [node for node in walk(self.statements) if declared.name in _written(node)]
            if len(writes) != 1 or writes[0] not in self.statements:
                continue
            [write], value = writes, writes[0].children[-1]
            is_whole = write is declaration or (write.text, write.children[0].kind) == ("=", "name")
            later = walk(self.statements[self.statements.index(write) + 1 :])
            changed = {name for node in later for name in _written(node)}
            is_steady = not any(part.text in changed for part in walk([value]))
            if is_whole and is_steady and (multiple := self.search.multiple(value)):
                self.search.multiples[declared.name] = multiple
                found.append(Alias(declared, value, list({declaration: 0, write: 0})))
        return found

    def fixed_densities(self) -> int:
        """How many densities are of β or an element of it, with only data beside it."""
        nodes = list(walk(self.statements))
        known = {*self.constants, *(node.text for node in nodes if node.kind == "for")}
        return sum(
            (first.children[0] if first.kind == "index" else first).is_name(self.name)
            and all(is_constant(other, known) for other in node.children[1:])
            for node in nodes
            if node.kind == "tilde" or (node.kind == "call" and node.text.endswith("pdf"))
            for first in node.children[:1]
        )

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
        if added_to(body) == "target":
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
            return Prior(replaced)
        if len(node.children) != 3:
            return None
        _, location, scale = node.children
        constant = is_constant(scale, self.constants)
        is_one = constant or is_scalar(scale, self.search.scalars)
        if not (is_one and is_constant(location, self.constants)):
            return None
        return Prior(replaced, self.program.quote(location), self.program.quote(scale), constant)


def _written(node: Node) -> set[str]:
    """The names on the left of an assignment."""
    left = node.children[:1] if node.kind == "assignment" else ()
    return {part.text for part in walk(left) if part.kind == "name"}


def _is_zero(text: str) -> bool:
    return bool(re.fullmatch(r"0\.?0*", text))
