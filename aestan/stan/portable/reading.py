"""What the rewrites need to know of a program's functions and statements."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from aestan.common.errors import InputError
from aestan.stan.program import Program
from aestan.stan.scanner import Token
from aestan.stan.syntax import Edit, Node, walk

Names = frozenset[str]

RUN = ("transformed data", "transformed parameters", "model", "generated quantities")
COMPOUND = ("block", "for", "if", "while", "profile")


@dataclass(frozen=True)
class Definition:
    """A function. A forward declaration has no `body`."""

    name: str
    heading: list[Token]
    body: list[Node] | None
    end: int


def definitions(program: Program) -> Iterator[Definition]:
    tokens = program.blocks["functions"].tokens if "functions" in program.blocks else []
    if tokens and not program.functions:  # without the rewrites they might be wrong in silence
        raise InputError(
            f"{program.source.name}: the embedded engine cannot run functions that are nested so "
            "deeply. Write them in simpler parts, or use --engine cmdstan."
        )
    bodies = {name: iter(found) for name, found in program.functions.items()}
    first = 0
    for at in calls(tokens):
        name = tokens[at].text
        if at < first or name not in bodies:
            continue
        after = _closing(tokens, at + 1) + 1
        body = None if tokens[after].text == ";" else next(bodies[name]).body
        if body and tokens[after].text != "{":
            last = next(i for i in range(after, len(tokens)) if tokens[i].end == body[-1].end)
        else:
            last = _closing(tokens, after)
        yield Definition(name, tokens[first:after], body, tokens[last].end)
        first = last + 1


def own_functions(program: Program) -> set[str]:
    return set(program.functions)


def every_node(program: Program) -> Iterator[Node]:
    bodies = [node for found in definitions(program) for node in found.body or []]
    return walk([*bodies, *program.statements(*RUN)])


def parts(statement: Node) -> tuple[Sequence[Node], Sequence[Node]]:
    """Its own expressions, and the statements directly inside it."""
    children = statement.children
    if statement.kind == "if":  # each condition and its branch, and then any `else`
        return children[:-1:2], [*children[1::2], *children[-1:] * (len(children) % 2)]
    if statement.kind == "block":
        return (), children
    return (children[:1], children[1:]) if statement.kind in COMPOUND else (children, ())


def written(statement: Node) -> Names:
    """The variables to which a simple statement gives a value."""
    if statement.kind == "assignment":
        target = statement.children[0]
        while target.kind in ("index", "member"):
            target = target.children[0]
        return names([target]) - {"target"}
    if statement.declared:
        kind = statement.declared[0].type
        if len(statement.children) > len(kind.dims) + len(kind.sizes) + len(kind.bounds):
            return Names(found.name for found in statement.declared)
    return Names()


def names(expressions: Iterable[Node]) -> Names:
    return Names(node.text for node in walk(expressions) if node.kind == "name")


def calls_lp(expressions: Iterable[Node]) -> bool:
    return any(node.kind == "call" and node.text.endswith("_lp") for node in walk(expressions))


def has_exit(statement: Node) -> bool:
    return any(node.is_name("break") or node.is_name("continue") for node in walk([statement]))


def beside(statement: Node, before: str = "", after: str = "", *, is_listed: bool) -> list[Edit]:
    """More statements around one. Unless it is listed in a block, they need braces together."""
    if not is_listed:
        before, after = f"{{ {before}", f"{after} }}"
    return [
        Edit(statement.start, statement.start, before and f"{before} "),
        Edit(statement.end, statement.end, after and f" {after}"),
    ]


def ends_first(edits: Iterable[Edit]) -> list[Edit]:
    """Where one statement ends and the next begins, the text after the first must come first."""
    return sorted(edits, key=lambda edit: not edit.text.startswith(" "))


def adding_functions(program: Program, text: str) -> Edit:
    """They come before the program's own, on its first line, so that lines keep their numbers."""
    if block := program.blocks.get("functions"):
        return Edit(block.start, block.start, text)
    return Edit(0, 0, f"functions {{ {text} }} ")


def calls(tokens: Sequence[Token]) -> dict[int, int]:
    """The position of each name before a parenthesis, and the number of its arguments."""
    found, opened = {}, []
    for at, token in enumerate(tokens):
        if token.text in ("(", "[", "{"):
            opened.append(at - 1)
            if token.text == "(" and tokens[at - 1].kind == "name":
                found[at - 1] = int(tokens[at + 1].text != ")")
        elif token.text in (")", "]", "}"):
            opened.pop()
        elif token.text in (",", "|") and opened and opened[-1] in found:
            found[opened[-1]] += 1
    return found


def _closing(tokens: Sequence[Token], opening: int) -> int:
    depth = 0
    for at in range(opening, len(tokens)):
        depth += (tokens[at].text in ("(", "{")) - (tokens[at].text in (")", "}"))
        if not depth:
            break
    return at
