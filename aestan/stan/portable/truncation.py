"""Vectorised truncations, which stanli gets wrong.

Where the outcome is a container and the arguments are scalars, Stan multiplies one normalising
term by the outcome's length. stanli takes that length for zero under any test of a parameter, such
as the truncation's own test of its bounds. The other forms have no such product, and are right.
"""

from itertools import pairwise

from aestan.stan.portable.reading import every_node, own_functions
from aestan.stan.program import Program
from aestan.stan.syntax import Edit, Node

_DISCRETE = (
    *("bernoulli", "binomial", "beta_binomial", "discrete_range", "poisson", "yule_simon"),
    *("neg_binomial", "neg_binomial_2", "beta_neg_binomial"),
)


def truncation_edits(program: Program, prefix: str) -> list[Edit]:
    """We do not know types, so the program asks for them: stanli drops the other branch."""
    if not any((a.text, b.text) == ("T", "[") for a, b in pairwise(program.tokens)):
        return []
    edits = []
    for node in every_node(program):
        if node.kind == "truncated" and (branch := _written_out(program, node, prefix)):
            edits += [Edit(node.start, node.start, f"{{ {branch} else ")]
            edits += [Edit(node.end - 1, node.end, "; }")]
    return edits


def _written_out(program: Program, node: Node, prefix: str) -> str:
    outcome, *arguments, low, high = (
        "" if part.kind == "range" else f"({program.quote(part)})" for part in node.children
    )
    if not (low or high):
        return ""
    name, given = node.text, ", ".join(arguments)
    applies = [f"size(dims({outcome})) > 0", *(f"size(dims({x})) == 0" for x in arguments)]
    values = f"{prefix}as_vector({outcome})"
    outside = [f"min({values}) < {low}"] * bool(low) + [f"max({values}) > {high}"] * bool(high)
    if low and (name in _DISCRETE or f"{name}_lpmf" in own_functions(program)):
        low += " - 1"  # the bound itself is inside
    given_after = f" | {given}" if given else ""
    if low and high:
        mass = f"log_diff_exp({name}_lcdf({high}{given_after}), {name}_lcdf({low}{given_after}))"
    else:
        mass = f"{name}_{'lccdf' if low else 'lcdf'}({low or high}{given_after})"
    return (
        f"int {prefix}applies = {' && '.join(applies)}; "
        f"if ({prefix}applies) {{ {outcome} ~ {name}({given}); "
        f"target += -size({outcome}) * {mass}; "
        f"if ({' || '.join(outside)}) target += negative_infinity(); }}"
    )
