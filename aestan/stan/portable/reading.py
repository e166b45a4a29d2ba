"""What the rewrites need to know of functions, which the parser does not read."""

from collections.abc import Iterator, Sequence

from aestan.stan.program import Block, Program
from aestan.stan.scanner import Token
from aestan.stan.syntax import Node, walk

_RUN = ("transformed data", "transformed parameters", "model", "generated quantities")


def own_functions(program: Program) -> set[str]:
    headings = [token for heading, _ in _definitions(program) for token in heading]
    return {headings[at].text for at in calls(headings)}


def every_node(program: Program) -> Iterator[Node]:
    """Functions' bodies are read as one more block. Without its word, `return` is an expression."""
    tokens = [t for _, body in _definitions(program) for t in body if t.text != "return"]
    bodies = Program(program.source)
    bodies.blocks["bodies"] = Block(0, 0, "", tokens)
    return walk([*bodies.statements("bodies"), *program.statements(*_RUN)])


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


def _definitions(program: Program) -> Iterator[tuple[list[Token], list[Token]]]:
    """Each function's heading and body."""
    tokens = program.blocks["functions"].tokens if "functions" in program.blocks else []
    depth = heading = body = 0
    for at, token in enumerate(tokens):
        if token.text == "{" and not depth:
            body = at
        depth += (token.text == "{") - (token.text == "}")
        if token.text == "}" and not depth:
            yield tokens[heading:body], tokens[body : at + 1]
            heading = at + 1
