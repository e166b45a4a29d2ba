"""Rewriting what stanli lacks or gets wrong into what it gets right."""

from dataclasses import replace

from aestan.stan.portable.functions import call_edits, target_edits, void_edits
from aestan.stan.portable.jacobian import jacobian_edits
from aestan.stan.portable.loops import bound_edits, loop_edits, repeat_edits
from aestan.stan.portable.normalised import normalised_edits
from aestan.stan.portable.overlaps import overlap_edits
from aestan.stan.portable.scopes import hoisting_edits, namesake_edits
from aestan.stan.portable.sizes import size_edits
from aestan.stan.portable.stale import stale_edits
from aestan.stan.portable.stochastic import stochastic_edits
from aestan.stan.portable.supplied import supplied_edits
from aestan.stan.portable.tails import tail_edits
from aestan.stan.portable.truncation import truncation_edits
from aestan.stan.portable.unread import unread_edits
from aestan.stan.program import Program
from aestan.stan.syntax import edited

# In this order: some call supplied functions, and those ask for sizes.
SUBSTITUTES = (
    tail_edits,
    truncation_edits,
    jacobian_edits,
    stochastic_edits,
    supplied_edits,
    size_edits,
)
# These keep the meaning of calls, loops and tests. Each must see what the earlier ones write.
GUARDS = (
    normalised_edits,
    void_edits,
    call_edits,
    target_edits,
    bound_edits,
    repeat_edits,
    loop_edits,
    namesake_edits,
    hoisting_edits,
    overlap_edits,
    stale_edits,
    unread_edits,
)
REWRITES = (*SUBSTITUTES, *GUARDS)


def portable(program: Program) -> Program:
    """The same density and outputs, on the same lines, plus variables with our prefix."""
    prefix = program.prefix
    for rewrite in REWRITES:
        if edits := rewrite(program, prefix):
            program = Program(replace(program.source, text=edited(program.text, edits)))
    return program
