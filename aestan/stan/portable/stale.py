"""Variables that change under a test of a parameter, whose old values stanli goes on believing.

After `real r = 0; if (a > 1) r = 3;` it decides `if (r > 2)` while loading, with r = 0. So it does
for indices and integer outcomes. Assigning the variable to itself makes it forget.
"""

from collections.abc import Iterable, Iterator, Sequence

from aestan.stan.portable.reading import (
    RUN,
    beside,
    definitions,
    ends_first,
    every_node,
    parts,
    written,
)
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, Node, Type, walk

_CONTROL = ("if", "for", "while")
_SIZES = ("size", "rows", "cols", "dims", "num_elements")


def stale_edits(program: Program, prefix: str) -> list[Edit]:
    if not any(node.kind in _CONTROL for node in every_node(program)):
        return []
    varying = varying_names(program)
    bodies = [found.body or [] for found in definitions(program)]
    bodies += [program.statements(block) for block in RUN if block != "transformed data"]
    return [edit for body in bodies for edit in _edits(body, body, varying, is_listed=True)]


def entry_edits(program: Program, prefix: str) -> list[Edit]:
    """In generated quantities it believes the old value in the test too, and in `x[1] = x[1]`.

    So it must forget beforehand, which takes a loop that never runs. stanli leaves to run time
    every `while`, and the whole of a statement at the top of the block that holds such a test.
    """
    body = program.statements("generated quantities")
    if not any(node.kind in _CONTROL for node in walk(body)):
        return []
    varying, edits = varying_names(program), []
    for statement in walk(body):
        is_top = statement in body
        is_late = statement.kind == "while" or (is_top and is_decided_late(statement, varying))
        if is_late and (text := " ".join(_reassignments(statement, body, None))):
            edits += beside(statement, f"while (pi() < 0) {{ {text} }} {text}", is_listed=is_top)
    return ends_first(edits)


def _edits(
    statements: Sequence[Node],
    body: Sequence[Node],
    varying: set[str],
    *,
    is_listed: bool,
    loop: Node | None = None,
) -> Iterator[Edit]:
    for statement in statements:
        if not is_decided_late(statement, varying):
            continue
        goes_on = statement.kind in _CONTROL and not _always_returns(statement)
        text = " ".join(_reassignments(statement, body, loop)) if goes_on else ""
        around = beside(statement, after=text, is_listed=is_listed) if text else []
        yield from around[:1]
        outermost = loop or (statement if statement.kind in ("for", "while") else None)
        is_block = statement.kind == "block"
        yield from _edits(parts(statement)[1], body, varying, is_listed=is_block, loop=outermost)
        yield from around[1:]


def _always_returns(statement: Node) -> bool:
    """As stanc judges it. It refuses a function with any statement after such a one."""
    own, inner = parts(statement)
    if statement.kind == "if":
        return len(inner) > len(own) and all(map(_always_returns, inner))
    if statement.kind == "expression":
        return own[0].kind == "call" and own[0].text in ("reject", "fatal_error")
    if statement.kind == "while" and own[0].kind != "number":
        return False
    return statement.kind == "return" or (
        statement.kind != "for" and any(map(_always_returns, inner))
    )


def _reassignments(statement: Node, body: Sequence[Node], loop: Node | None) -> Iterator[str]:
    """Of the variables that it changes, and that something else gives a value too."""
    inside, types, elsewhere = set(walk([statement])), dict[str, Type](), set[str]()
    for node in walk(body):
        if node not in inside:
            elsewhere |= written(node)
        if node.start < statement.start:
            types |= {found.name: found.type for found in node.declared}
    own = {found.name for node in inside for found in node.declared}
    for name in sorted({name for node in inside for name in written(node)} & elsewhere - own):
        if loop and not _is_read(name, loop):
            continue  # after the loop will do. Inside, it can make a gradient 25 times as slow
        if rank := len(types[name].shape):  # one element will do, and a loop may repeat this
            first = f"{name}[{', '.join('1' * rank)}]"
            yield f"if (num_elements({name}) > 0) {first} = {first};"
        elif types[name].base == "real":
            yield f"{name} = {name};"


def _is_read(name: str, loop: Node) -> bool:
    """Other than to add to it."""
    targets = set[Node]()
    for node in walk([loop]):
        if node.kind == "assignment":
            target, value = node.children
            if (value.kind, value.text) == ("binary", "+") and target.is_name(name):
                targets.add(value.children[0])
            while target.kind == "index":
                target = target.children[0]
            targets.add(target)
    return any(node.is_name(name) and node not in targets for node in walk([loop]))


def varying_names(program: Program) -> set[str]:
    """Every name whose value may be unknown while loading. One name in two scopes counts as one."""
    found = {declared.name for declared in program.declarations("parameters")} | {"target"}
    nodes, count = list(every_node(program)), 0
    while count < (count := len(found)):
        for node in nodes:
            if written(node) and depends(node.children, found):
                found |= written(node)
            elif node.kind in _CONTROL and is_decided_late(node, found):
                found.update(name for part in walk([node]) for name in written(part))
            if node.kind == "for" and depends(node.children[:1], found):
                found.add(node.text)
            if node.kind in ("call", "tilde", "truncated"):
                found.update(_receiving(program, node, found))
        for name, forms in program.functions.items():
            if any(is_decided_late(part, found) for form in forms for part in form.body):
                found.add(name)
    return found


def _receiving(program: Program, call: Node, varying: set[str]) -> Iterator[str]:
    """The arguments through which the call hands a function a varying value."""
    stem = call.text.replace("_lup", "_lp")
    suffixes = ("",) if call.kind == "call" else ("_lpdf", "_lpmf", "_lcdf", "_lccdf")
    for form in (form for end in suffixes for form in program.functions.get(stem + end, [])):
        for name, given in zip(form.arguments, call.children, strict=False):
            if depends([given], varying):
                yield name
    for given in call.children:  # a solver may call the function that it is handed with anything
        if given.kind == "name":
            for form in program.functions.get(given.text.replace("_lup", "_lp"), []):
                # But a slice's bounds are known, and a guard on them would cost the threads.
                is_sum = stem in ("reduce_sum", "reduce_sum_static")
                yield from (form.arguments[:1] + form.arguments[3:] if is_sum else form.arguments)


def is_decided_late(statement: Node, varying: set[str]) -> bool:
    """Whether it holds a test that stanli leaves to run time, as it does for every `while`."""
    own, inner = parts(statement)
    if statement.kind == "while" or (statement.kind in _CONTROL and depends(own, varying)):
        return True
    return any(is_decided_late(part, varying) for part in inner)


def depends(expressions: Iterable[Node], varying: set[str]) -> bool:
    waiting = list(expressions)
    for node in waiting:
        if node.kind in ("name", "call") and (node.text in varying or node.text.endswith("_rng")):
            return True
        if not (node.kind == "call" and node.text in _SIZES):
            waiting += node.children
    return False
