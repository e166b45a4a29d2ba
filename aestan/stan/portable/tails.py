"""`student_t_lccdf`, of whose containers stanli reads only the first element when they are data."""

from aestan.stan.portable.reading import every_node
from aestan.stan.program import Program
from aestan.stan.syntax import Edit

_NAME = "student_t_lccdf"


def tail_edits(program: Program, prefix: str) -> list[Edit]:
    """The upper tail is the lower tail of the mirror image."""
    if _NAME not in program.text:
        return []
    edits = []
    for node in every_node(program):
        if (node.kind, node.text, len(node.children)) == ("call", _NAME, 4):
            edits.append(Edit(node.start, node.start + len(_NAME), "student_t_lcdf"))
            for part in node.children[::2]:
                edits += [Edit(part.start, part.start, "-("), Edit(part.end, part.end, ")")]
    return edits
