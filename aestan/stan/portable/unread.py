"""Values that nothing reads, which stanc's --O1 deletes together with the checks that they make.

`matrix[K, K] L = cholesky_decompose(S);` rejects an S that is not positive definite, even if L is
never used. Each such value gets a reader that never runs: stanc cannot tell, and stanli drops it.
"""

from collections.abc import Sequence

from aestan.stan.portable.reading import (
    RUN,
    Names,
    beside,
    calls_lp,
    definitions,
    ends_first,
    every_node,
    names,
    parts,
    written,
)
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, Node, walk


def unread_edits(program: Program, prefix: str) -> list[Edit]:
    search = _Liveness(_constants(program))
    for found in definitions(program):
        search.before_all(found.body or [], Names(), Names())
    for block in RUN:
        kept = Names(found.name for found in program.declarations(block) if block != "model")
        search.before_all(program.statements(block), kept, Names())
    edits = []
    for statement, (unread, is_listed) in search.unread.items():
        reader = f"if (pi() < 0) reject({', '.join(sorted(unread))});"
        edits += beside(statement, after=reader, is_listed=is_listed)
    return ends_first(edits)


class _Liveness:
    """Goes backwards, with the variables whose present values may yet be read.

    It may miss a reader that stanc sees, which costs only a needless one. It counts no other.
    """

    def __init__(self, constants: Names) -> None:
        self.constants = constants
        self.unread: dict[Node, tuple[Names, bool]] = {}

    def before_all(self, statements: Sequence[Node], live: Names, after_loop: Names) -> Names:
        for statement in reversed(statements):
            live = self.before(statement, live, after_loop, is_listed=True)
        return live

    def before(
        self, statement: Node, live: Names, after_loop: Names, *, is_listed: bool = False
    ) -> Names:
        own, inner = parts(statement)
        if statement.kind == "block":
            return self.before_all(inner, live, after_loop)
        if statement.kind == "profile":
            return self.before(inner[0], live, after_loop)
        if statement.kind in ("for", "while"):
            live |= names(own)
            again = live | self.before(inner[0], live, live)
            self.before(inner[0], again, live)
            is_known = statement.kind == "while" and self.is_known(own[0])
            return live if is_known else again - {statement.text}
        if statement.kind == "if":
            branches = [self.before(part, live, after_loop) for part in inner]
            result = branches.pop() if len(inner) > len(own) else live
            for test, branch in zip(own[::-1], branches[::-1], strict=True):
                result = branch & result if self.is_known(test) else branch | result
                result |= names([test])
            return result
        if statement.kind == "return":
            return names(own)
        if own and (own[0].is_name("break") or own[0].is_name("continue")):
            return after_loop
        changed = written(statement)
        self.unread.pop(statement, None)
        if (
            changed - live and not _checks_nothing(statement) and not calls_lp(own)
        ):  # stanc keeps such a call
            self.unread[statement] = changed - live, is_listed
        if statement.kind == "assignment" and statement.text == "=":
            if own[0].kind == "name":
                return (live - changed) | names(own[1:])
            return live | (names(own[:1]) - changed) | names(own[1:])
        return (live - {found.name for found in statement.declared}) | names(own)

    def is_known(self, test: Node) -> bool:
        return _is_made_of(test, self.constants)


def _checks_nothing(statement: Node) -> bool:
    """A reader would only keep stanli from running the function while it loads."""
    if statement.kind == "assignment":
        return all(node.kind in ("number", "name") for node in statement.children)
    return all(node.kind == "number" for node in statement.children)


def _constants(program: Program) -> Names:
    """Variables whose values stanc may know, as after `int debug = 0;`. It drops their branches."""
    found = Names()
    for node in every_node(program):
        has_size = any(declared.type.shape for declared in node.declared)
        if written(node) and not has_size and any(_is_made_of(c, found) for c in node.children):
            found |= written(node)
    return found


def _is_made_of(expression: Node, constants: Names) -> bool:
    return all(
        node.kind not in ("call", "index") and (node.kind != "name" or node.text in constants)
        for node in walk([expression])
    )
