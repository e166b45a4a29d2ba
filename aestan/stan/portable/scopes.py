"""Local variables that stanli remembers after their scope has ended.

If one is declared again under a test of a parameter, stanli takes it for a result of that test,
and crashes where the test fails. That needs two declarations of one name, or one in a loop.
"""

from collections.abc import Iterator

from aestan.stan.portable.reading import RUN, beside, definitions, has_exit, parts
from aestan.stan.portable.stale import depends, is_decided_late, varying_names
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, Node, walk


def scope_edits(program: Program, prefix: str) -> list[Edit]:
    """After its scope each is declared once more, as an integer, which makes stanli forget it."""
    bodies = [node for found in definitions(program) for node in found.body or []]
    statements = [node for node in [*bodies, *program.statements(*RUN[1:])] if _locals(node)]
    if not any(node.kind in ("if", "while", "for") for node in walk(statements)):
        return []
    varying = varying_names(program)
    return [edit for node in statements for edit in _edits(node, varying, is_tested=False)]


def _edits(statement: Node, varying: set[str], *, is_tested: bool) -> Iterator[Edit]:
    if not (is_tested or is_decided_late(statement, varying)):
        return
    is_tested = is_tested or _runs_late(statement, varying)
    for inner in parts(statement)[1]:
        names = _locals(inner) if is_tested and statement.kind != "block" else []
        around = beside(inner, after=f"{{ int {', '.join(names)}; }}", is_listed=False)
        yield from around[:1] if names else []
        yield from _edits(inner, varying, is_tested=is_tested)
        yield from around[1:] if names else []


def _runs_late(statement: Node, varying: set[str]) -> bool:
    """Whether it is itself such a test, or a loop that such a test may leave."""
    if statement.kind == "while" or (statement.kind == "for" and has_exit(statement)):
        return True
    return statement.kind in ("if", "for") and depends(parts(statement)[0], varying)


def _locals(statement: Node) -> list[str]:
    return sorted({found.name for node in walk([statement]) for found in node.declared})
