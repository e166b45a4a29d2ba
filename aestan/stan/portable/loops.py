"""Loops that may be empty, which stanc's --O1 turns into one statement that always runs.

That statement checks its other arguments, and stanli refuses its empty array of integers.
"""

from aestan.stan.portable.reading import COMPOUND, beside, every_node
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, Node, walk


def loop_edits(program: Program, prefix: str) -> list[Edit]:
    edits = []
    for node in every_node(program):
        if node.kind == "for" and node.children[0].kind == "range" and _may_be_vectorised(node):
            low, high = map(program.quote, node.children[0].children)
            if not (low.isdigit() and high.isdigit() and int(low) <= int(high)):
                edits += beside(node, f"if (({low}) <= ({high}))", is_listed=False)
    return edits


def _may_be_vectorised(loop: Node) -> bool:
    """An innermost loop without tests. Its bounds are read twice, so they must have no effects."""
    bounds, body = loop.children
    if any(node.kind == "call" and node.text.endswith(("_rng", "_lp")) for node in walk([bounds])):
        return False
    return all(node.kind == "block" or node.kind not in COMPOUND for node in walk([body]))
