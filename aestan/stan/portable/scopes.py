"""Local variables that stanli remembers after their scope has ended.

If one is declared again under a test of a parameter, stanli takes it for a result of that test,
and crashes. That needs two declarations of one name, or one that a loop reaches twice.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count, pairwise

from aestan.stan.portable.reading import RUN, beside, definitions, names, parts
from aestan.stan.portable.stale import depends, is_decided_late, varying_names
from aestan.stan.program import CONSTANT_BLOCKS, Program
from aestan.stan.syntax import Edit, Node, walk


def namesake_edits(program: Program, prefix: str) -> list[Edit]:
    """Each gets a name of its own. Stan has no shadowing, so every mention in scope is of it."""
    repeated = [(body, list(_namesakes(body, ends))) for body, ends in _bodies(program)]
    if not any(found for _, found in repeated):
        return []
    varying, numbers, edits = varying_names(program), count(1), []
    for body, found in repeated:
        if any(is_decided_late(statement, varying) for statement in body):
            for name, start, end in found:
                own = f"{prefix}local{next(numbers)}_{name}"
                edits += [
                    Edit(token.start, token.end, own)
                    for token, after in pairwise(program.tokens)
                    if token.text == name and start <= token.start < end and after.text != "("
                ]
    return edits


def hoisting_edits(program: Program, prefix: str) -> list[Edit]:
    """Declarations move out of a test that stanli may decide while loading in only some rounds."""
    bodies = [node for body, _ in _bodies(program) for node in body]
    looped = walk(node for node in walk(bodies) if node.kind == "for")
    tests = {node for node in looped if node.kind == "if" and any(_movable(program, node))}
    if not tests:
        return []
    varying, edits, reached = varying_names(program), list[Edit](), 0
    for test in sorted(tests, key=lambda node: node.start):
        late = [own for own in parts(test)[0] if depends([own], varying)]
        if test.start < reached or all(_is_never_known(program, own) for own in late):
            continue
        reached, moved = test.end, []
        for node in _movable(program, test):
            moved += [f"{found.type.unconstrained()} {found.name};" for found in node.declared]
            edits += _as_assignments(program, node)
        edits += beside(test, " ".join(moved), is_listed=False)
    return sorted(edits, key=lambda edit: not edit.text.startswith(" "))  # ends before beginnings


def _bodies(program: Program) -> Iterator[tuple[Sequence[Node], int | None]]:
    """What shares one table of names, and where a function's own scope ends."""
    yield from ((found.body or [], found.end) for found in definitions(program))
    yield program.statements(*RUN), None


def _namesakes(body: Sequence[Node], end: int | None) -> Iterator[tuple[str, int, int]]:
    """Each with its scope. Variables at the top of a block keep their names."""
    counts = Counter(found.name for node in walk(body) for found in node.declared)
    scopes = [(node.children, node.end) for node in walk(body) if node.kind == "block"]
    for statements, last in [*scopes, (body, end)] if end else scopes:
        for node in statements:
            yield from ((d.name, node.start, last) for d in node.declared if counts[d.name] > 1)


def _movable(program: Program, test: Node) -> Iterator[Node]:
    """Its sizes must be known outside, and an inner loop must not need it to start as NaN."""
    loops = [node for node in walk([test]) if node.kind in ("for", "while")]
    for node in walk([test]):
        if node.declared and (kind := node.declared[0].type).base not in ("int", "tuple"):
            known = {found.name for found in program.declarations(*CONSTANT_BLOCKS)}
            values = len(node.children) - len(kind.dims) - len(kind.sizes)
            is_reset = any(loop.start < node.start < loop.end for loop in loops)
            is_sized = all(size.isdigit() or size in known for size in kind.shape)
            if is_sized and (not is_reset or values == len(node.declared)):
                yield node


def _is_never_known(program: Program, test: Node) -> bool:
    is_lazy = any(node.kind == "ternary" or node.text in ("&&", "||") for node in walk([test]))
    parameters = {found.name for found in program.declarations("parameters")} & names([test])
    return not is_lazy and depends([test], parameters)


def _as_assignments(program: Program, declaration: Node) -> Iterator[Edit]:
    """`real u = 1, v;` becomes `u = 1; ;`, on the same lines."""
    tokens = [t for t in program.tokens if declaration.start <= t.start < declaration.end]
    texts = [token.text for token in tokens]
    for order, found in enumerate(declaration.declared):
        at = next(i for i, text in enumerate(texts) if text == found.name and texts[i + 1] != "(")
        if order:
            yield Edit(tokens[at - 1].start, tokens[at - 1].end, ";")
        else:
            yield from (Edit(token.start, token.end, "") for token in tokens[:at])
        if texts[at + 1] != "=":
            yield Edit(tokens[at].start, tokens[at].end, "")
