"""What a program's text proves: which terms count once, and which are scalars or constants."""

import re
from collections.abc import Container

from aestan.stan.program import CONSTANT_BLOCKS, DENSITY_BLOCKS, Program
from aestan.stan.scanner import scan
from aestan.stan.syntax import Node, Type, walk

_REDUCTION = re.compile(r"\w+_l(u?p[dm]f|c?cdf)|sum|dot_self|dot_product")
_SCALAR_FUNCTIONS = ("log", "exp", "sqrt", "inv", "inv_sqrt", "square", "abs", "pow", "log1p_exp")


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
    found, scalars = list[Node](), scalar_names(program)
    for at, statement in enumerate(statements):
        if statement.kind in ("tilde", "for"):
            found.append(statement)
        # A term that is added to a vector would count once per element.
        elif added_to(statement) == "target" and is_scalar(statement.children[1], scalars):
            terms = _summands(statement.children[1])
            found += terms
            for name in (term.text for term in terms if term.kind == "name"):
                found += _accumulated(name, statements[:at], statements[at:])
    return found


def _accumulated(name: str, before: list[Node], after: list[Node]) -> list[Node]:
    additions = [statement for statement in before if added_to(statement) == name]
    declared = [
        s for s in before if [(d.name, d.type) for d in s.declared] == [(name, Type("real"))]
    ]
    uses = sum(node.is_name(name) for node in walk([*before, *after]))
    if not declared or uses != len(additions) + 1:
        return []
    values = [*declared[0].children, *(addition.children[1] for addition in additions)]
    return [term for value in values for term in _summands(value)]


def added_to(statement: Node) -> str | None:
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


def scalar_names(program: Program) -> set[str]:
    declared = program.declarations(*CONSTANT_BLOCKS, "parameters", *DENSITY_BLOCKS)
    return {d.name for d in declared if d.type.base in ("real", "int") and not d.type.dims}


def is_scalar(expression: Node, scalars: Container[str]) -> bool:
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


def is_pure(expression: Node) -> bool:
    """Whether it neither reads the log density nor adds to it."""
    calls = (part.text for part in walk([expression]) if part.kind == "call")
    return not any(re.search(r"^target$|_lp$|_jacobian$", name) for name in calls)


def is_constant(expression: Node, constants: Container[str]) -> bool:
    names = (part.text for part in walk([expression]) if part.kind == "name")
    return is_pure(expression) and all(name in constants for name in names)
