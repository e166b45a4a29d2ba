"""`for` loops that stanc's --O1 vectorises wrongly, or whose bounds stanli cannot read."""

from collections.abc import Iterator

from aestan.stan.portable.reading import (
    COMPOUND,
    beside,
    definitions,
    ends_first,
    every_node,
    names,
    written,
)
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, Node, walk


def loop_edits(program: Program, prefix: str) -> list[Edit]:
    """A loop that may be empty becomes one statement that always runs.

    That statement checks its other arguments, and stanli refuses its empty array of integers.
    """
    edits = []
    for node in every_node(program):
        if node.kind == "for" and node.children[0].kind == "range" and _may_be_vectorised(node):
            low, high = map(program.quote, node.children[0].children)
            if not (low.isdigit() and high.isdigit() and int(low) <= int(high)):
                edits += beside(node, f"if (({low}) <= ({high}))", is_listed=False)
    return edits


def repeat_edits(program: Program, prefix: str) -> list[Edit]:
    """A density that is the same in each round is multiplied by their number, as if an integer.

    Inside a `while`, stanli may then reject every point. A test keeps the statement in its loop.
    """
    outer = [node for found in definitions(program) for node in found.body or []]
    outer += [node for node in every_node(program) if node.kind == "while"]
    repeated = set[Node]()
    for loop in (node for node in walk(outer) if node.kind == "for"):
        changing = {loop.text, *(name for node in walk([loop]) for name in written(node))}
        inside = walk(loop.children[1:])
        repeated |= {node for node in inside if _is_term(node) and not names([node]) & changing}
    edits = [edit for node in repeated for edit in beside(node, "if (pi() > 0)", is_listed=False)]
    return ends_first(edits)


def nesting_edits(program: Program, prefix: str) -> list[Edit]:
    """stanc keeps what `for (x in expression)` runs over in a variable that inner loops reuse.

    stanli has one scope for both. So a loop of one round first gives the expression a name.
    """
    edits = []
    for number, loop in enumerate(filter(_runs_over_elements, every_node(program))):
        over, body = loop.children
        if over.kind != "name" and any(map(_runs_over_elements, walk([body]))):
            name = f"{prefix}whole{number}"
            line_ends = "\n" * program.text.count("\n", loop.start, over.start)
            edits.append(Edit(loop.start, over.start, f"{line_ends}for ({name} in {{"))
            edits.append(Edit(over.end, over.end, f"}}) {{ for ({loop.text} in {name}"))
            edits.append(Edit(loop.end, loop.end, " break; }"))
    return edits


def _runs_over_elements(node: Node) -> bool:
    return node.kind == "for" and node.children[0].kind != "range"


def bound_edits(program: Program, prefix: str) -> list[Edit]:
    """stanli reads a bound `n[i, j][k]` while loading, but not `n[i, j, k]`."""
    edits = []
    for node in every_node(program):
        if node.kind == "for" and node.children[0].kind == "range":
            for element in _elements(node.children[0]):
                array, *indices = element.children
                if len(indices) > (2 if array.kind == "name" else 1):
                    comma = next(t for t in program.tokens if t.start >= indices[-2].end)
                    edits.append(Edit(comma.start, comma.end, "]["))
    return edits


def _elements(bound: Node) -> Iterator[Node]:
    """Outside any call, an indexed part of a bound is one integer, so no index is a list."""
    if bound.kind == "index":
        yield bound
    elif bound.kind == "range" or bound.text in ("+", "-", "*", "%/%", "("):
        for part in bound.children:
            yield from _elements(part)


def _is_term(statement: Node) -> bool:
    if statement.kind == "assignment" and statement.children[0].is_name("target"):
        return any(node.text.endswith(("pdf", "pmf")) for node in walk([statement]))
    return statement.kind in ("tilde", "truncated")


def _may_be_vectorised(loop: Node) -> bool:
    """An innermost loop without tests. Its bounds are read twice, so they must have no effects."""
    bounds, body = loop.children
    if any(node.kind == "call" and node.text.endswith(("_rng", "_lp")) for node in walk([bounds])):
        return False
    return all(node.kind == "block" or node.kind not in COMPOUND for node in walk([body]))
