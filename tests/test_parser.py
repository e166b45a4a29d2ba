"""The parser gives back any tree that is written out by Stan's grammar."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import loaded

from aestan.common.errors import InputError
from aestan.stan.parser import ParseError, parse_functions, parse_statements
from aestan.stan.program import Program
from aestan.stan.scanner import scan
from aestan.stan.source import Source
from aestan.stan.syntax import walk
from benchmarks.parsing import distinct, failure

# From the reference manual's table of operators, loosest first.
BINARY = ["||", "&&", "== !=", "< <= > >=", "+ -", "* / % .* ./", "\\ %/%", "", "^ .^"]
LEVELS = {symbol: level for level, row in enumerate(BINARY, 1) for symbol in row.split()}
TERNARY, PREFIX, POWER, TRANSPOSE, ATOM = 0, 8, 9, 10, 11


# A piece of Stan is its text, its tree, and how tightly it binds.
def piece(form, kind, text, *parts, level=ATOM):
    return form.format(*(p[0] for p in parts)), (kind, text, *(p[1] for p in parts)), level


def bound(part, level):
    return part if part[2] >= level else piece("({})", "brackets", "(", part)


def several(opening, closing, kind, text, parts, between=", "):
    return piece(opening + between.join(["{}"] * len(parts)) + closing, kind, text, *parts)


def binary(symbol, left, right):
    level = LEVELS[symbol]
    parts = bound(left, level + (level == POWER)), bound(right, level + (level != POWER))
    return piece(f"{{}} {symbol} {{}}", "binary", symbol, *parts, level=level)


def larger(parts):
    some, atoms = st.lists(parts, min_size=1, max_size=3), parts.map(lambda p: bound(p, ATOM))
    ranges = st.one_of(
        st.just(piece(":", "range", ":")),
        parts.map(lambda p: piece(": {}", "range", ":", p)),
        st.builds(lambda *ends: piece("{} : {}", "range", ":", *ends), parts, parts),
    )
    return st.one_of(
        st.builds(binary, st.sampled_from(sorted(LEVELS)), parts, parts),
        st.builds(
            lambda sign, p: piece(sign + " {}", "prefix", sign, bound(p, PREFIX), level=PREFIX),
            st.sampled_from("-+!"),
            parts,
        ),
        st.builds(
            lambda a, *b: piece("{} ? {} : {}", "ternary", "?", bound(a, 1), *b, level=TERNARY),
            *[parts] * 3,
        ),
        parts.map(lambda p: piece("{}'", "transpose", "", bound(p, TRANSPOSE), level=TRANSPOSE)),
        atoms.map(lambda p: piece("{} .2", "member", ".2", p)),
        st.builds(lambda *p: piece("{}[{}, {}]", "index", "", *p), atoms, parts, ranges),
        some.map(lambda p: several("{{", "}}", "brackets", "{", p)),
        some.map(lambda p: several("[", "]", "brackets", "[", p)),
        some.map(lambda p: several("f(", ")", "call", "f", p)),
        st.builds(lambda *p: piece("f_lpdf({} | {})", "call", "f_lpdf", *p), parts, parts),
    )


def compound(parts):
    blocks = st.lists(parts, max_size=3).map(lambda p: several("{{", "}}", "block", "", p, "\n"))
    return st.one_of(
        blocks,
        st.builds(lambda *p: piece("for (i in {}) {}", "for", "i", *p), EXPRESSIONS, parts),
        st.builds(lambda *p: piece("while ({}) {}", "while", "", *p), EXPRESSIONS, parts),
        st.builds(
            lambda *p: piece("if ({}) {} else {}", "if", "", *p), EXPRESSIONS, blocks, blocks
        ),
    )


def simple(form, kind, text, count):
    return st.builds(lambda *parts: piece(form, kind, text, *parts), *[EXPRESSIONS] * count)


LEAVES = [piece(name, "name", name) for name in ("a", "T", "real_1")]
LEAVES += [piece(text, "number", text) for text in ("1_000", "2.", ".5", "1e-1_0", "3.5i")]
EXPRESSIONS = st.recursive(st.sampled_from(LEAVES), larger, max_leaves=5)
STATEMENTS = st.recursive(
    st.one_of(
        st.just(piece(";", "empty", "")),
        simple("return {};", "return", "", 1),
        simple("{} ~ f({});", "tilde", "f", 2),
        simple("{{{}}} ~ f();", "tilde", "f", 1).map(
            lambda p: (p[0], ("tilde", "f", ("brackets", "{", p[1][2])), ATOM)
        ),
        simple("{} ~ f() T[{}, /* ; */ {}];", "truncated", "f", 3),
        simple("tuple(array[{}] int, vector[{}]) x = {}, y;", "declaration", "", 3),
    ),
    compound,
    max_leaves=4,
)


def tree(node):
    return node.kind, node.text, *map(tree, node.children)


def read(text):
    return parse_statements(list(scan(text)))


@settings(max_examples=150)
@given(STATEMENTS)
def test_a_statement_is_read_as_it_was_built(statement):
    text, expected, _ = statement
    assert [tree(node) for node in read(text)] == [expected]
    (function,) = parse_functions(list(scan(f"array[,] real g(data real x) {{ {text} }}")))["g"]
    assert [tree(node) for node in function.body] == [expected]


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_each_part_of_an_expression_knows_its_place(expression):
    text = f"return {expression[0]};"
    (whole,) = read(text)[0].children
    assert tree(whole) == expression[1]
    for node in (node for node in walk([whole]) if node.kind != "range"):
        assert tree(read(f"return {text[node.start : node.end]};")[0].children[0]) == tree(node)


@settings(max_examples=50)
@given(STATEMENTS)
def test_a_statement_without_its_end_is_refused(statement):
    with pytest.raises(ParseError):
        read("{" + statement[0])


def test_long_chains_are_read():
    choices, branches = "a ? 1 : " * 3000, "if (a) b = 1; else " * 3000
    assert len(read(f"b = {choices} 2{' + 2' * 3000}; {branches};")) == 2
    with pytest.raises(InputError, match=r"line 1: .* hundreds of levels"):
        Program(Source(f"model {{ {'if (1) ' * 3000}; }}")).statements("model")


def test_arrays_may_start_a_statement_and_end_a_function():
    problem, _ = loaded("""
        functions { array[] real ends(real x) { return {x, -x}; } }
        parameters { real a, b; }
        model { {{a, b} ~ normal(ends(b), 1);} {{}} a ~ normal(0, 1) T[-99, ]; }
    """)
    a, b = 1.0, 3.0
    slopes = problem.model.log_density(np.array([[a, b]]))[1][0]
    assert slopes == pytest.approx([b - 2 * a, a - 5 * b])


def test_a_tuple_of_one_keeps_its_comma():
    (found,) = read("tuple(simplex[2],) x;")[0].declared
    assert found.type.unconstrained() == "tuple(vector[2], )"


def test_the_count_of_readable_programs_can_fail(write, folder):
    good = write("parameters { real a; } model { {a} ~ normal(0, 1); }", "a.stan")
    write(f"// The same.\n{good.read_text()}", "b.stan")
    bad = write("model { a b c; }", "c.stan")
    assert list(distinct([folder])) == [good, bad]
    scratch = folder / "scratch"
    assert failure(good, lambda _: "", scratch) is None
    assert failure(good, lambda _: "no", scratch) == ("emitted", "no")
    assert failure(bad, lambda _: "", scratch)[0] == "parsed"
