"""A Stan program as its blocks."""

from dataclasses import dataclass
from functools import cached_property

from aestan.common.errors import InputError
from aestan.stan.parser import ParseError, parse_functions, parse_statements
from aestan.stan.scanner import Token, scan
from aestan.stan.source import Source
from aestan.stan.syntax import Declaration, Edit, Function, Node

CONSTANT_BLOCKS = ("data", "transformed data")
DENSITY_BLOCKS = ("transformed parameters", "model")
OUTPUT_BLOCKS = ("parameters", "transformed parameters", "generated quantities")


@dataclass(frozen=True)
class Block:
    """`start` and `end` enclose the text between the braces; `lead` is the comment above."""

    start: int
    end: int
    lead: str
    tokens: list[Token]


class Program:
    def __init__(self, source: Source, *, is_emitted: bool = False) -> None:
        self.source = source
        self.is_emitted = is_emitted  # then its one parameter is the unconstrained vector z
        self.text = source.text
        self.tokens = list(scan(self.text))
        self.blocks = _split(self.text, self.tokens)
        self._statements: dict[str, list[Node]] = {}

    def body(self, block: str) -> str:
        found = self.blocks.get(block)
        return self.text[found.start : found.end] if found else ""

    def statements(self, *blocks: str) -> list[Node]:
        for block in blocks:
            if block in self.blocks and block not in self._statements:
                self._statements[block] = self._parse(block)
        return [statement for block in blocks for statement in self._statements.get(block, [])]

    def declarations(self, *blocks: str) -> list[Declaration]:
        """The variables at the top level of the blocks, in order."""
        return [found for statement in self.statements(*blocks) for found in statement.declared]

    def draws_random_numbers(self, block: str) -> bool:
        """Stan allows that only through functions whose names end in _rng."""
        found = self.blocks.get(block)
        return found is not None and any(token.text.endswith("_rng") for token in found.tokens)

    def quote(self, node: Node) -> str:
        """The node's text on one line, without comments."""
        return " ".join(token.text for token in scan(self.text[node.start : node.end]))

    def in_place(self, start: int, end: int, text: str = "") -> Edit:
        """Replace this stretch by one line of text, so that later lines keep their numbers."""
        return Edit(start, end, text + "\n" * self.text.count("\n", start, end))

    @cached_property
    def functions(self) -> dict[str, list[Function]]:
        """Each name's definitions. Empty if they cannot be read: they only serve to save time."""
        try:
            block = self.blocks.get("functions")
            return parse_functions(block.tokens) if block else {}
        except ParseError:
            return {}

    @cached_property
    def prefix(self) -> str:
        """What our names start with: none of the user's does."""
        names = {token.text for token in self.tokens if token.kind == "name"}
        prefix = "ae_"
        while any(name.startswith(prefix) for name in names):
            prefix = "a" + prefix
        return prefix

    def _parse(self, block: str) -> list[Node]:
        try:
            return parse_statements(self.blocks[block].tokens)
        except ParseError as error:
            line = self.text.count("\n", 0, error.at) + 1
            raise InputError(
                f"{self.source.where(line)}: aestan cannot read this ({error}). "
                "Write the statement in simpler parts."
            ) from None


def _split(text: str, tokens: list[Token]) -> dict[str, Block]:
    blocks = {}
    depth = heading = opened = previous_end = 0
    for at, token in enumerate(tokens):
        if token.text == "{":
            opened = opened if depth else at
            depth += 1
        elif token.text == "}" and depth:
            depth -= 1
            if not depth:
                name = " ".join(word.text for word in tokens[heading:opened])
                lead = text[previous_end : tokens[heading].start].strip()
                blocks[name] = Block(tokens[opened].end, token.start, lead, tokens[opened + 1 : at])
                heading, previous_end = at + 1, token.end
    return blocks
