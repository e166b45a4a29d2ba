"""The sizes of matrix products and of nested literals, which stanli gets wrong.

In a condition, it takes `rows(X * b)` for `rows(b)`, as if the product were elementwise. An
operation that changes nothing hides the expression from that rule.
"""

from aestan.stan.portable.reading import calls, every_node
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, walk

_SIZES = {"size", "rows", "cols", "num_elements"}
_HIDDEN_BY = {
    ("binary", "*"): "(+(",
    ("call", "multiply"): "(+(",
    ("brackets", "["): "(+(",
    ("brackets", "{"): "reverse(reverse(",
}


def size_edits(program: Program, prefix: str) -> list[Edit]:
    if not any(program.tokens[at].text in _SIZES for at in calls(program.tokens)):
        return []
    asked = {
        part
        for node in every_node(program)
        if node.kind == "call" and node.text in _SIZES
        for part in walk(node.children)
    }
    edits = []
    for part in sorted(asked, key=lambda part: -part.end):  # the outer of two opens first
        is_flat = part.kind == "brackets" and all(c.kind == "number" for c in part.children)
        if not is_flat and (opening := _HIDDEN_BY.get((part.kind, part.text))):
            edits += [Edit(part.start, part.start, opening), Edit(part.end, part.end, "))")]
    return edits
