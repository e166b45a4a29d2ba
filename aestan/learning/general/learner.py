"""When the general layer is tried."""

from collections.abc import Iterator

from aestan.learning import limits
from aestan.learning.hierarchy import variables
from aestan.learning.search import Proposal, Search


def general(search: Search) -> Iterator[Proposal]:
    if search.best.window:
        is_due = search.affords(-limits.START_UP)
    else:
        seconds = limits.USUAL_GRADIENTS * search.rounds.gradient_price
        is_due = search.repays(limits.START_UP + seconds)
    if is_due and len(own := variables(search.target)) > 1:
        # SciPy's sparse matrices take as long to import as a small fit does.
        from aestan.learning.general.steps import proposals

        yield from proposals(search, own)
