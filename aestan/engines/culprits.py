"""Finding the statement behind a failure, and doing without it. stanli's messages have no lines."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import replace

from aestan.stan.program import Program
from aestan.stan.syntax import Edit, Node, edited, walk

_SIMPLE = ("declaration", "assignment", "tilde", "truncated", "expression")
_COMPOUND = ("block", "for", "if", "while", "profile")
_MOST_TRIALS = 20


def culprits(
    program: Program, blocks: Iterable[str], fails: Callable[[Program], bool]
) -> list[Node]:
    """The few statements among which the fault lies, or none if it is not in these blocks."""
    statements = program.statements(*blocks)

    def fails_with(count: int, *edits: Edit) -> bool:
        end = statements[count - 1].end if count else statements[0].start
        return fails(_with_text(program, edited(program.text, edits, 0, end) + " }"))

    count = bisect_left(range(len(statements) + 1), True, key=fails_with) if statements else 0
    if not 0 < count <= len(statements):
        return []
    whole = statements[count - 1]
    inner = [node for node in walk([whole]) if node.kind in _SIMPLE]
    # A `while` might not end without one of its statements, nor a `for` without its integers.
    if not 1 < len(inner) <= _MOST_TRIALS or any(t.text == "while" for t in program.tokens):
        return inner if len(inner) == 1 and whole.kind == "block" else [whole]
    declared = [found for node in walk(statements) for found in node.declared]
    integers = {found.name for found in declared if found.type.unconstrained() == "int"}

    def is_suspect(node: Node) -> bool:
        if _assigned([node]) & integers:
            return any(part.kind in ("index", "call") for part in walk([node]))
        bare = " ".join(f"{found.type.unconstrained()} {found.name};" for found in node.declared)
        return not fails_with(count, program.in_place(node.start, node.end, bare or ";"))

    suspects = list(filter(is_suspect, inner))
    return suspects if any(not _assigned([node]) & integers for node in suspects) else [whole]


def place_of(program: Program, statements: list[Node]) -> str:
    if not statements:
        return program.source.name
    ends = statements[0].start, statements[-1].end
    return program.source.where(*(program.text.count("\n", 0, at) + 1 for at in ends))


def without(program: Program, statements: list[Node]) -> Program:
    """On the same lines, less these generated quantities' statements and all that needs them."""
    block, dropped = program.statements("generated quantities"), set(statements)
    while True:
        lost = _assigned(dropped) | {found.name for node in dropped for found in node.declared}
        more = {node for node in walk(block) if _mentioned(node) & lost}
        exits = {
            node for node in walk(dropped) if node.is_name("break") or node.is_name("continue")
        }
        more |= {node for node in block if exits.intersection(walk([node]))}
        if more <= dropped:
            break
        dropped |= more
    inner = {node for outer in dropped for node in walk(outer.children)}
    edits = [program.in_place(node.start, node.end, ";") for node in dropped - inner]
    return _with_text(program, edited(program.text, edits))


def without_generated(program: Program) -> Program:
    return without(program, program.statements("generated quantities"))


def _assigned(statements: Iterable[Node]) -> set[str]:
    names, targets = set[str](), []
    for node in walk(statements):
        names.update(found.name for found in node.declared if node.children)
        if node.kind == "assignment":
            targets.append(node.children[0])
    for target in targets:  # grows, as `x[i]` and `(a, b)` are taken apart
        if target.kind == "name":
            names.add(target.text)
        targets += target.children if target.kind == "brackets" else target.children[:1]
    return names


def _mentioned(node: Node) -> set[str]:
    """The names in a statement, without those of the statements inside it."""
    if node.kind not in _SIMPLE + _COMPOUND:
        return set()
    parts = walk(part for part in node.children if part.kind not in _SIMPLE + _COMPOUND)
    return {part.text for part in parts if part.kind == "name"} | {d.name for d in node.declared}


def _with_text(program: Program, text: str) -> Program:
    return Program(replace(program.source, text=text), is_emitted=program.is_emitted)
