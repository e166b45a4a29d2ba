"""Rewriting what stanli lacks or gets wrong into what it gets right.

What stanli 0.24 would get wrong:

- A call of your own function, or a supplied one. It would inline it with stanc's `--O1`, which
  ignores some returns and draws random arguments and conditions again. Remedy: an unused overload
  stops the inlining. Only `void` `_lp` functions without a `return` are inlined.
- A value that nothing reads, such as a Cholesky factor made as a check. It would delete it, and its
  check. Remedy: a reader that never runs.
- A loop that may be empty. It would vectorise it, and run it once. Remedy: a test of its range.
- `real r = 0; if (a > 1) r = 3;`, for a parameter `a`. It would decide later tests and indices with
  r = 0. Remedy: `r = r;` after the test.
- The same inside that test, after the change, in generated quantities. Remedy: `r = r;` in a loop
  that never runs, before the test.
- A local variable under a test of a parameter, whose name an earlier scope or round of a loop used.
  It would crash. Remedy: `{ int name; }` after its scope.
- A `return` under a test of a parameter, and such a `break` or `continue` in a `while`. It would
  refuse most. Remedy: a flag.
- `for (x in a[1:n]) for (y in x)`. It would overwrite what the outer loop runs over. Remedy: a name
  for that.
- `for (j in 1:3) a ~ normal(0, 1);` inside a `while`. It would multiply the density by 3 as an
  integer, and reject every point. Remedy: a test that keeps it in its loop.
- `for (t in 1:n[i, j, k])`. It would refuse it, or interpret the generated quantities, 25 times as
  slowly in one model. Remedy: `n[i, j][k]`
- A `void` function. It would refuse it, unless inlined. Remedy: it returns 0.
- An `_lp` function under a test of a parameter. It would lose what it adds, or keep constants that
  Stan drops. Remedy: `target += 0;` beside the call, and a flag in stanli's compiled form.
- Your own `_lpdf` with `_lupdf` inside, under a test of a parameter. It would drop constants that
  Stan keeps. Remedy: a copy with `_lpdf` throughout.
- `x[2:3] = x[1:2]`, under a test of a parameter. It would copy in place, so that x[1] fills both.
  Remedy: `{x[1:2]}[1]`, which is a copy.
- `y ~ normal(mu, 1) T[low, ]`, for a container `y` and scalar arguments. It would drop the
  normalising term, if a parameter is in the outcome, a bound or an enclosing condition. Remedy: the
  term is written out.
- The size of a matrix product or nested literal. It would take `rows(X * b)` for `rows(b)` in a
  condition. Remedy: an operation that changes nothing.
- `student_t_lccdf` of containers. It would read only the first element, in transformed data.
  Remedy: the mirror image's cdf.
- `jacobian +=`, and stochastic matrices as parameters. It would refuse them. Remedy: `target +=`,
  and a free vector.
"""

from dataclasses import replace

from aestan.stan.portable.exits import return_edits, while_edits
from aestan.stan.portable.functions import call_edits, target_edits, void_edits
from aestan.stan.portable.jacobian import jacobian_edits
from aestan.stan.portable.loops import bound_edits, loop_edits, nesting_edits, repeat_edits
from aestan.stan.portable.normalised import normalised_edits
from aestan.stan.portable.overlaps import overlap_edits
from aestan.stan.portable.scopes import scope_edits
from aestan.stan.portable.sizes import size_edits
from aestan.stan.portable.stale import entry_edits, stale_edits
from aestan.stan.portable.stochastic import stochastic_edits
from aestan.stan.portable.supplied import supplied_edits
from aestan.stan.portable.tails import tail_edits
from aestan.stan.portable.truncation import truncation_edits
from aestan.stan.portable.unread import unread_edits
from aestan.stan.portable.unused import unused_edits
from aestan.stan.program import Program
from aestan.stan.syntax import edited

# In this order: some call supplied functions, and those ask for sizes.
SUBSTITUTES = (
    unused_edits,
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
    return_edits,
    while_edits,
    call_edits,
    target_edits,
    nesting_edits,
    bound_edits,
    repeat_edits,
    loop_edits,
    overlap_edits,
    stale_edits,
    entry_edits,
    unread_edits,
    scope_edits,
)
REWRITES = (*SUBSTITUTES, *GUARDS)


def portable(program: Program) -> Program:
    """The same density and outputs, on the same lines, plus variables with our prefix."""
    prefix = program.prefix
    for rewrite in REWRITES:
        if edits := rewrite(program, prefix):
            program = Program(replace(program.source, text=edited(program.text, edits)))
    return program
