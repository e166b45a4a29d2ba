"""Statements and expressions of a program that Stan's compiler has already accepted."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from aestan.stan.scanner import Token
from aestan.stan.syntax import Declaration, Function, Node, Type

Item = TypeVar("Item")

_LEVELS = ("?", "||", "&&", "== !=", "< <= > >=", "+ -", "* / % .* ./", "\\ %/%", "", "^ .^")
_PRECEDENCE = {symbol: level for level, row in enumerate(_LEVELS) for symbol in row.split()}
_SUM, _PREFIX = _PRECEDENCE["+"], _LEVELS.index("")
_ASSIGNMENTS = ("=", "+=", "-=", "*=", "/=", ".*=", "./=")
_TYPES = frozenset(
    {"array", "tuple", "int", "real", "complex", "vector", "row_vector", "matrix"}
    | {"complex_vector", "complex_row_vector", "complex_matrix"}
    | {"simplex", "ordered", "positive_ordered", "unit_vector"}
    | {"sum_to_zero_vector", "sum_to_zero_matrix"}
    | {"cholesky_factor_corr", "cholesky_factor_cov", "corr_matrix", "cov_matrix"}
    | {"column_stochastic_matrix", "row_stochastic_matrix"}
)


class ParseError(Exception):
    def __init__(self, token: Token, cause: str = "") -> None:
        super().__init__(cause or f"unexpected {token.text or 'end'!r}")
        self.at = token.start


def parse_statements(tokens: Sequence[Token]) -> list[Node]:
    return _Parser(tokens).all_of(_Parser.statement)


def parse_functions(tokens: Sequence[Token]) -> dict[str, list[Function]]:
    """Each name's definitions, without the forward declarations."""
    found = dict[str, list[Function]]()
    for name, arguments, body in _Parser(tokens).all_of(_Parser.function):
        if body.kind != "empty":
            statements = list(body.children) if body.kind == "block" else [body]
            found.setdefault(name, []).append(Function(arguments, statements))
    return found


class _Parser:
    def __init__(self, tokens: Sequence[Token]) -> None:
        end = tokens[-1].end if tokens else 0
        self.tokens = [*tokens, Token("end", "", end, end)]
        self.at = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def advance(self) -> Token:
        if self.next.kind == "end":
            raise ParseError(self.next)
        self.at += 1
        return self.tokens[self.at - 1]

    def take(self, *texts: str) -> bool:
        if found := self.next.text in texts:
            self.at += 1
        return found

    def expect(self, *texts: str) -> None:
        if not self.take(*texts):
            raise ParseError(self.next)

    def node(self, kind: str, text: str, start: int, *children: Node) -> Node:
        return Node(kind, text, start, self.tokens[self.at - 1].end, children)

    def all_of(self, rule: Callable[["_Parser"], Item]) -> list[Item]:
        items = []
        try:
            while self.next.kind != "end":
                items.append(rule(self))
        except RecursionError:
            raise ParseError(self.next, "it is nested hundreds of levels deep") from None
        return items

    def function(self) -> tuple[str, list[str], Node]:
        self.unsized_type()
        name, arguments = self.advance().text, []
        self.expect("(")
        while not self.take(")"):
            self.take("data")
            self.unsized_type()
            arguments.append(self.advance().text)
            self.take(",")
        return name, arguments, self.statement()

    def unsized_type(self) -> None:
        if self.take("array"):
            self.expect("[")
            self.indices()
        if self.advance().text == "tuple":
            self.expect("(")
            while not self.take(")"):
                self.unsized_type()
                self.take(",")

    def opens_array(self) -> bool:
        """Whether the brace ahead does. A block holds a semicolon or an empty block, or is one."""
        depth = 0
        for at in range(self.at, len(self.tokens) - 1):
            text = self.tokens[at].text
            if text == ";" or (text, self.tokens[at + 1].text) == ("{", "}"):
                break
            depth += (text == "{") - (text == "}")
            if not depth:
                return True
        return False

    def statement(self) -> Node:
        start, word = self.next.start, self.next.text
        if word in _TYPES:
            return self.declaration()
        if self.take(";"):
            return self.node("empty", "", start)
        if self.take("return"):
            return self.node("return", "", start, *self.listed(";"))
        if word == "{" and not self.opens_array():
            self.advance()
            body = []
            while not self.take("}"):
                body.append(self.statement())
            return self.node("block", "", start, *body)
        if self.take("for"):
            self.expect("(")
            variable = self.advance().text
            self.expect("in")
            over = self.index()
            self.expect(")")
            return self.node("for", variable, start, over, self.statement())
        if self.take("if", "while", "profile"):
            self.expect("(")
            parts = [*self.listed(")"), self.statement()]
            while word == "if" and self.take("else"):
                if self.take("if"):  # kept flat, since a chain of these can be long
                    self.expect("(")
                    parts += self.listed(")")
                    parts.append(self.statement())
                else:
                    parts.append(self.statement())
                    break
            return self.node(word, "", start, *parts)
        return self.simple_statement()

    def simple_statement(self) -> Node:
        start = self.next.start
        kind, text, parts = "expression", "", [self.expression()]
        if self.next.text in _ASSIGNMENTS:
            kind, text = "assignment", self.advance().text
            parts.append(self.expression())
        elif self.take("~"):
            kind, text = "tilde", self.advance().text
            self.expect("(")
            parts += self.listed(")")
            if self.take("T"):
                self.expect("[")
                kind = "truncated"
                parts += self.indices()
        self.expect(";")
        return self.node(kind, text, start, *parts)

    def declaration(self) -> Node:
        start = self.next.start
        parts: list[Node] = []
        kind = self.type(parts)
        declared: list[Declaration] = []
        while not declared or self.take(","):
            declared.append(Declaration(self.advance().text, kind))
            if self.take("="):
                parts.append(self.expression())
        self.expect(";")
        return replace(self.node("declaration", "", start, *parts), declared=tuple(declared))

    def type(self, parts: list[Node]) -> Type:
        """Read a type, and add the expressions in it to `parts`."""
        dims = self.sizes(parts) if self.take("array") else ()
        base = self.advance().text
        if base == "tuple":
            self.expect("(")
            members = []
            while not self.take(")"):
                members.append(self.type(parts))
                self.take(",")
            return Type(base, dims=dims, members=tuple(members))
        bounds = {}
        if self.take("<"):
            while not self.take(">"):
                name = self.advance().text
                self.expect("=")
                bounds[name] = self.expression_text(parts, _SUM)
                self.take(",")
        return Type(base, self.sizes(parts) if self.next.text == "[" else (), dims, bounds)

    def sizes(self, parts: list[Node]) -> tuple[str, ...]:
        self.expect("[")
        sizes = [self.expression_text(parts)]
        while self.take(","):
            sizes.append(self.expression_text(parts))
        self.expect("]")
        return tuple(sizes)

    def expression_text(self, parts: list[Node], lowest: int = 0) -> str:
        """The expression on one line and without comments, so that it can stand anywhere."""
        first = self.at
        parts.append(self.expression(lowest))
        return "".join(
            (" " if at > first and token.start > self.tokens[at - 1].end else "") + token.text
            for at, token in enumerate(self.tokens[first : self.at], first)
        )

    def expression(self, lowest: int = 0) -> Node:
        start = self.next.start
        if self.next.text in ("-", "+", "!"):
            left = self.node("prefix", self.advance().text, start, self.expression(_PREFIX))
        else:
            left = self.postfix(self.primary())
        while _PRECEDENCE.get(self.next.text, -1) >= lowest:
            symbol = self.advance().text
            if symbol == "?":
                left = self.ternary(left)
            else:
                level = _PRECEDENCE[symbol] + (symbol not in ("^", ".^"))
                left = self.node("binary", symbol, start, left, self.expression(level))
        return left

    def ternary(self, condition: Node) -> Node:
        """After the `?`. A loop, since a chain of these can be long."""
        cases, last = list[tuple[Node, Node]](), condition
        while not cases or self.take("?"):
            cases.append((last, self.expression()))
            self.expect(":")
            last = self.expression(_PRECEDENCE["?"] + 1)
        for test, chosen in reversed(cases):
            last = self.node("ternary", "?", test.start, test, chosen, last)
        return last

    def primary(self) -> Node:
        token = self.advance()
        if token.kind == "name" and self.take("("):
            return self.node("call", token.text, token.start, *self.listed(")"))
        if token.kind != "symbol":
            return self.node(token.kind, token.text, token.start)
        closer = {"(": ")", "[": "]", "{": "}"}.get(token.text)
        if closer is None:
            raise ParseError(token)
        return self.node("brackets", token.text, token.start, *self.listed(closer))

    def postfix(self, left: Node) -> Node:
        while True:
            if self.take("["):
                left = self.node("index", "", left.start, left, *self.indices())
            elif self.take("'"):
                left = self.node("transpose", "", left.start, left)
            elif self.next.kind == "number" and self.next.text.startswith("."):
                left = self.node("member", self.advance().text, left.start, left)
            else:
                return left

    def listed(self, closer: str) -> list[Node]:
        items = []
        while not self.take(closer):
            items.append(self.expression())
            if self.next.text != closer:
                self.expect(",", "|")
        return items

    def indices(self) -> list[Node]:
        items = [self.index()]
        while self.take(","):
            items.append(self.index())
        self.expect("]")
        return items

    def index(self) -> Node:
        """One index: an expression, or a range whose ends may be left out."""
        start = self.next.start
        ends = [] if self.next.text in (":", ",", "]") else [self.expression()]
        if not self.take(":") and ends:
            return ends[0]
        if self.next.text not in (",", "]"):
            ends.append(self.expression())
        return self.node("range", ":", start, *ends)
