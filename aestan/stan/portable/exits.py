"""Early exits under a test of a parameter, which stanli takes in only the simplest forms.

Each sets a flag instead, and whatever it would have skipped tests that flag.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from aestan.stan.portable.reading import Definition, definitions, ends_first, every_node, parts
from aestan.stan.portable.stale import is_decided_late, varying_names
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, Node, Type, walk

_SIZES = {"vector": 1, "row_vector": 1, "matrix": 2}


def return_edits(program: Program, prefix: str) -> list[Edit]:
    """The function keeps one `return`, at its end."""
    tested = [(found, _beyond_stanli(found)) for found in definitions(program)]
    if not any(statements for _, statements in tested):
        return []
    varying, edits = varying_names(program), list[Edit]()
    for found, statements in tested:
        kind = _result_type(found)
        if kind and any(is_decided_late(statement, varying) for statement in statements):
            edits += _with_one_return(found, kind, prefix)
    return edits


def while_edits(program: Program, prefix: str) -> list[Edit]:
    """`break` and `continue` leave a `while` no longer. stanli does take them in a `for`."""
    loops = [node for node in every_node(program) if node.kind == "while" and _exits_of(node)]
    if not loops:
        return []
    varying, edits = varying_names(program), list[Edit]()
    for number, loop in enumerate(reversed(loops)):  # an inner loop ends first
        if is_decided_late(loop.children[1], varying):
            edits += _without_exits(loop, f"{prefix}left{number}", f"{prefix}skips{number}")
    return ends_first(edits)


@dataclass(frozen=True)
class _Flag:
    name: str
    exits: set[Node]
    replaced: Callable[[Node], list[Edit]]  # gives an exit's new text, which sets the flag

    def in_sequence(self, statements: Sequence[Node]) -> Iterator[Edit]:
        """Whatever follows a statement that may have set the flag runs only if it did not."""
        opened = 0
        for statement in filter(self._may_exit, statements):
            yield from self._in_statement(statement)
            if statement is not statements[-1]:
                yield Edit(statement.end, statement.end, f" if (!{self.name}) {{")
                opened += 1
        if opened:
            yield Edit(statements[-1].end, statements[-1].end, " }" * opened)

    def _in_statement(self, statement: Node) -> Iterator[Edit]:
        own, inner = parts(statement)
        if statement in self.exits:
            yield from self.replaced(statement)
        elif statement.kind == "block":
            yield from self.in_sequence(inner)
        elif statement.kind == "for":
            yield Edit(inner[0].start, inner[0].start, f"if (!{self.name}) {{ ")
            yield from self._in_statement(inner[0])
            yield Edit(statement.end, statement.end, " }")
        else:
            if statement.kind == "while":
                yield from _unless(self.name, own[0])
            for part in filter(self._may_exit, inner):
                yield from self._in_statement(part)

    def _may_exit(self, statement: Node) -> bool:
        return not self.exits.isdisjoint(walk([statement]))


def _with_one_return(found: Definition, kind: str, prefix: str) -> Iterator[Edit]:
    result, done, body = f"{prefix}result", f"{prefix}done", found.body or []

    def replaced(statement: Node) -> list[Edit]:
        keyword = Edit(statement.start, statement.start + len("return"), f"{{ {result} =")
        return [keyword, Edit(statement.end, statement.end, f" {done} = 1; }}")]

    opening = found.heading[-1].end
    yield Edit(opening, opening, f" {{ {kind} {result}; int {done} = 0;")
    yield from _Flag(done, _returns_in(body), replaced).in_sequence(body)
    yield Edit(found.end, found.end, f" return {result}; }}")


def _without_exits(loop: Node, left: str, skips: str) -> Iterator[Edit]:
    def replaced(statement: Node) -> list[Edit]:
        word = statement.children[0]
        leaves = f"{left} = 1; " if word.text == "break" else ""
        setting = Edit(word.start, word.end, f"{{ {leaves}{skips} = 1")
        return [setting, Edit(statement.end, statement.end, " }")]

    test, body = loop.children
    yield Edit(loop.start, loop.start, f"{{ int {left} = 0; ")
    yield from _unless(left, test)
    yield Edit(body.start, body.start, f"{{ int {skips} = 0; ")
    yield from _Flag(skips, _exits_of(loop), replaced).in_sequence([body])
    yield Edit(loop.end, loop.end, " } }")


def _unless(flag: str, test: Node) -> list[Edit]:
    return [Edit(test.start, test.start, f"!{flag} && ("), Edit(test.end, test.end, ")")]


def _result_type(found: Definition) -> str | None:
    """A container is declared empty, and Stan then lets it take any size."""
    words = [token.text for token in found.heading]
    *array, base = words[: words.index(found.name)]
    if base not in ("int", "real", *_SIZES):
        return None
    dimensions = array.count(",") + 1 if array else 0
    return Type(base, ("0",) * _SIZES.get(base, 0), ("0",) * dimensions).unconstrained()


def _beyond_stanli(found: Definition) -> list[Node]:
    """The loops, and the tests with an `else`, that hold a return. It takes other early returns."""
    return [
        node
        for node in walk(found.body or [])
        if node.kind in ("for", "while") or (node.kind == "if" and len(node.children) > 2)
        if _returns_in([node])
    ]


def _returns_in(statements: Sequence[Node]) -> set[Node]:
    return {node for node in walk(statements) if node.kind == "return"}


def _exits_of(loop: Node) -> set[Node]:
    """Its own `break` and `continue` statements, and not those of the loops inside it."""
    found, waiting = set(), list(parts(loop)[1])
    for statement in waiting:
        own, inner = parts(statement)
        if statement.kind == "expression" and own[0].text in ("break", "continue"):
            found.add(statement)
        elif statement.kind not in ("for", "while"):
            waiting += inner
    return found
