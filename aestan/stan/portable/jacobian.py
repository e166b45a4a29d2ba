"""`jacobian +=`, which stanli lacks."""

from itertools import pairwise

from aestan.stan.portable.reading import own_functions
from aestan.stan.program import Program
from aestan.stan.syntax import Edit


def jacobian_edits(program: Program, prefix: str) -> list[Edit]:
    """Sampling always includes the Jacobian, so adding to it is adding to the target."""
    tokens, edits = program.tokens, []
    for at, (first, second) in enumerate(pairwise(tokens)):
        if (first.text, second.text) == ("jacobian", "+="):
            semicolon = next(token for token in tokens[at:] if token.text == ";")
            edits += [
                Edit(first.start, first.end, f"{prefix}add_lp({prefix}total"),
                Edit(second.start, second.end, "("),
                Edit(semicolon.start, semicolon.start, "))"),
            ]
    own = {name for name in own_functions(program) if edits and name.endswith("_jacobian")}
    return edits + [Edit(t.start, t.end, f"{prefix}{t.text}_lp") for t in tokens if t.text in own]
