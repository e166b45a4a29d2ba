"""Parameters that are stochastic matrices, a constraint that stanli lacks."""

from aestan.stan.constraints import decoding, free_size
from aestan.stan.program import Program
from aestan.stan.syntax import Edit

_STOCHASTIC = ("column_stochastic_matrix", "row_stochastic_matrix")


def stochastic_edits(program: Program, prefix: str) -> list[Edit]:
    """Each such parameter becomes a free vector in its place, constrained further down."""
    if not any(token.text in _STOCHASTIC for token in program.tokens):
        return []
    edits, rebuilt = [], []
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
        edits.append(program.in_place(statement.start, statement.end, " ".join(frees)))
    if not rebuilt:
        return []
    if block := program.blocks.get("transformed parameters"):
        return [*edits, Edit(block.start, block.start, " ".join(rebuilt))]
    after = program.blocks["parameters"].end + 1
    return [*edits, Edit(after, after, f" transformed parameters {{ {' '.join(rebuilt)} }} ")]
