"""Calls that stay calls.

stanli compiles with stanc's --O1, whose inliner ignores some returns, draws a random argument anew
at each use, and moves calls out of conditions. So it may inline only the one kind of function
that has none of these. The other rewrites make up for what stanli can do only after inlining.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from aestan.stan.portable.reading import (
    Definition,
    beside,
    calls_lp,
    definitions,
    every_node,
    has_exit,
    names,
    parts,
)
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, Node, walk


def call_edits(program: Program, prefix: str) -> list[Edit]:
    """The inliner passes over an overloaded function, so each gets a form that nothing calls.

    Some solvers take no overloaded function. They are handed a copy, which nothing calls either.
    """
    inlined = {found.name for found in definitions(program) if _may_be_inlined(program, found)}
    single = [name for name, forms in program.functions.items() if len(forms) == 1]
    single = [name for name in single if name not in inlined]
    if not single:
        return []
    handed = {
        token: name
        for token, after in pairwise(program.tokens)
        if (name := token.text.replace("_lup", "_lp")) in single and after.text != "("
    }
    added = []
    for name in single:
        first = "int" if name.endswith("_lpmf") else "real"
        added.append(
            f"real {name}({first} {prefix}x, array[,,,,,,,] int {prefix}y) {{ return 0; }}"
        )
    for found in definitions(program):
        if found.body is not None and found.name in handed.values():
            own = next(token for token in found.heading if token.text == found.name)
            tokens = [t for t in program.tokens if found.heading[0].start <= t.start < found.end]
            added += [prefix + t.text if t == own or t in handed else t.text for t in tokens]
    end = program.blocks["functions"].end
    return [Edit(end, end, " ".join(added)), *(Edit(t.start, t.start, prefix) for t in handed)]


def void_edits(program: Program, prefix: str) -> list[Edit]:
    """stanli calls only functions that have a value, so the others get one."""
    voids = [found for found in definitions(program) if found.heading[0].text == "void"]
    voids = [found for found in voids if not _may_be_inlined(program, found)]
    if not voids:
        return []
    edits, changed = [], {found.name for found in voids}
    for node in every_node(program):
        if node.kind == "expression" and node.children[0].text in changed:
            edits += beside(node, f"real {prefix}nothing =", is_listed=False)
        elif node.kind == "return" and not node.children:
            edits.append(Edit(node.end - 1, node.end - 1, " 0"))
    for found in voids:
        word, opening = found.heading[0], found.heading[-1].end
        edits.append(Edit(word.start, word.end, "real"))
        if found.body is not None:
            edits.insert(0, Edit(opening, opening, " {"))
            edits.append(Edit(found.end, found.end, " return 0; }"))
    return edits


def target_edits(program: Program, prefix: str) -> list[Edit]:
    """Under a test of a parameter, stanli keeps what an `_lp` function adds to the target only if
    it also sees a `target +=` there. Transformed parameters may have none, but by inlining.
    """
    if not any(name.endswith("_lp") for name in program.functions):
        return []
    edits: list[Edit] = []
    for found in definitions(program):
        edits += _before_lp_calls(found.body or [], "target += 0;", is_listed=True)
    for statement in program.statements("model"):
        edits += _inside(statement, "target += 0;")
    inlined = f"{prefix}add_nothing_lp"
    for statement in program.statements("transformed parameters"):
        edits += _inside(statement, f"{inlined}();")
    if any(inlined in edit.text for edit in edits):
        start = program.blocks["functions"].start
        edits.insert(0, Edit(start, start, f"void {inlined}() {{ target += 0; }} "))
    return edits


def _may_be_inlined(program: Program, found: Definition) -> bool:
    """An `_lp` function that is only a list of statements. A loop of calls is 20 times as slow.

    The inliner copies an argument to each use. So it may have no effect on the target, and if it
    calls a function that could reject, one use must be certain.
    """
    if found.heading[0].text != "void" or not found.name.endswith("_lp") or found.body is None:
        return False
    # Nothing is inlined into a function, nor if it is overloaded or declared ahead.
    mentions = [token for token in program.blocks["functions"].tokens if token.text == found.name]
    if len(mentions) > 1 or any(node.kind == "return" for node in walk(found.body)):
        return False
    (form,) = program.functions[found.name]
    own = [part for statement in found.body for part in _always_run(statement)]
    lazy = [node for node in walk(own) if node.kind == "ternary" or node.text in ("&&", "||")]
    certain = names(own) - names(lazy)
    return not any(
        node.text.endswith("_lp") or node.text == "target" or name not in certain
        for call in every_node(program)
        if (call.kind, call.text) == ("call", found.name)
        for name, given in zip(form.arguments, call.children, strict=True)
        for node in walk([given])
        if node.kind == "call"
    )


def _always_run(statement: Node) -> Sequence[Node]:
    return parts(statement)[0][: 1 if statement.kind == "if" else None]


def _inside(statement: Node, text: str) -> Iterator[Edit]:
    inner = parts(statement)[1]
    if statement.kind in ("if", "while") or has_exit(statement):
        yield from _before_lp_calls(inner, text, is_listed=statement.kind == "block")
    else:
        for part in inner:
            yield from _inside(part, text)


def _before_lp_calls(statements: Sequence[Node], text: str, *, is_listed: bool) -> Iterator[Edit]:
    for statement in statements:
        own, inner = parts(statement)
        if statement.kind == "expression":  # such a call is inlined, though not its arguments
            own = own[0].children
        around = beside(statement, text, is_listed=is_listed) if calls_lp(own) else []
        yield from around[:1]
        yield from _before_lp_calls(inner, text, is_listed=statement.kind == "block")
        yield from around[1:]
