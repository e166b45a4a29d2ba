"""Rewriting `jacobian +=` and stochastic matrices, which stanli lacks, into what it has."""

from dataclasses import replace
from itertools import pairwise

from aestan.stan.constraints import decoding, free_size
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, edited

_STOCHASTIC = ("column_stochastic_matrix", "row_stochastic_matrix")


def portable(program: Program) -> Program:
    """The same density and outputs, on the same lines, plus variables with our prefix."""
    edits = _jacobian_edits(program) + _stochastic_edits(program)
    if not edits:
        return program
    return Program(replace(program.source, text=edited(program.text, edits)))


def _jacobian_edits(program: Program) -> list[Edit]:
    """Sampling always includes the Jacobian, so adding to it is adding to the target."""
    tokens, add, total = program.tokens, f"{program.prefix}add_lp", f"{program.prefix}total"
    increments = [
        at
        for at, pair in enumerate(pairwise(tokens))
        if [t.text for t in pair] == ["jacobian", "+="]
    ]
    if not increments:
        return []
    edits = []
    for at in increments:
        semicolon = next(token for token in tokens[at:] if token.text == ";")
        edits.append(Edit(tokens[at].start, tokens[at + 1].end, f"{add}({total}("))
        edits.append(Edit(semicolon.start, semicolon.start, "))"))

    functions = program.blocks.get("functions")
    own, depth = set(), 0
    for token in functions.tokens if functions else []:
        depth += (token.text == "{") - (token.text == "}")
        if not depth and token.text.endswith("_jacobian"):
            own.add(token.text)
    edits += [Edit(t.start, t.end, f"{program.prefix}{t.text}_lp") for t in tokens if t.text in own]

    # stanli runs a void function only if it is inlined, which an overloaded one is not.
    adders = f"void {add}(real x) {{ target += x; }} real {total}(real x) {{ return x; }}"
    for kind in ("vector", "row_vector", "matrix", "array[] real"):
        adders += f" real {total}({kind} x) {{ return sum(x); }}"
    if functions:
        return [*edits, Edit(functions.start, functions.start, adders)]
    return [*edits, Edit(0, 0, f"functions {{ {adders} }} ")]


def _stochastic_edits(program: Program) -> list[Edit]:
    """Each such parameter becomes a free vector in its place, constrained further down."""
    if not any(token.text in _STOCHASTIC for token in program.tokens):
        return []
    prefix, edits, rebuilt = program.prefix, [], []
    for statement in program.statements("parameters"):
        kind = statement.declared[0].type if statement.declared else None
        if kind is None or kind.base not in _STOCHASTIC:
            continue
        frees = []
        for found in statement.declared:
            vector = f"vector[{free_size(kind)}] {prefix}"
            frees.append(f"{vector}free_{found.name};")
            rebuilt += [
                f"{kind.unconstrained()} {found.name};",
                f"{{ {vector}theta = {prefix}free_{found.name}; int {prefix}at = 0;",
                *decoding([found], prefix),
                "}",
            ]
        line_ends = "\n" * program.text.count("\n", statement.start, statement.end)
        edits.append(Edit(statement.start, statement.end, " ".join(frees) + line_ends))
    if not rebuilt:
        return []
    if block := program.blocks.get("transformed parameters"):
        return [*edits, Edit(block.start, block.start, " ".join(rebuilt))]
    after = program.blocks["parameters"].end + 1
    return [*edits, Edit(after, after, f" transformed parameters {{ {' '.join(rebuilt)} }} ")]
