"""`x[2:n] = x[1:(n - 1)]`, which stanli copies in place if it is under a test of a parameter."""

from aestan.stan.portable.reading import RUN, definitions, written
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, Node, walk


def overlap_edits(program: Program, prefix: str) -> list[Edit]:
    """An array of one element makes a copy. Any function may be called under such a test."""
    tested = [node for found in definitions(program) for node in found.body or []]
    tested += [
        statement
        for statement in program.statements(*RUN[1:])
        if any(node.kind in ("if", "while") for node in walk([statement]))
    ]
    edits = []
    for node in filter(_may_overlap, walk(tested)):
        value = node.children[1]
        edits += [Edit(value.start, value.start, "{"), Edit(value.end, value.end, "}[1]")]
    return edits


def _may_overlap(statement: Node) -> bool:
    """Whether a part of a variable is given that variable, or a slice of it."""
    if (statement.kind, statement.text) != ("assignment", "="):
        return False
    target, value = statement.children
    ranges = []
    while value.kind == "index" or (value.kind, value.text) == ("brackets", "("):
        ranges += [index.kind == "range" for index in value.children[1:]]
        value = value.children[0]
    is_own = value.kind == "name" and value.text in written(statement)
    return target.kind == "index" and is_own and (any(ranges) or not ranges)
