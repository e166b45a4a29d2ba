"""Densities that use `_lupdf` inside, and are called as `_lpdf`.

Such a call keeps every constant. Under a test of a parameter, stanli drops them all the same.
"""

import re

from aestan.stan.portable.reading import definitions
from aestan.stan.program import Program
from aestan.stan.syntax import Edit

_UNNORMALISED = re.compile(r"_lup([dm]f)$")


def normalised_edits(program: Program, prefix: str) -> list[Edit]:
    """The call goes to a copy that has `_lpdf` throughout."""
    densities = [
        (found, [t for t in program.tokens if found.heading[0].start <= t.start < found.end])
        for found in definitions(program)
        if found.name.endswith(("_lpdf", "_lpmf"))
    ]
    copied = {
        found.name
        for found, tokens in densities
        if any(_UNNORMALISED.search(token.text) for token in tokens)
    }
    if not copied:
        return []
    ours, words = f"{prefix}whole_", []
    for found, tokens in densities:
        if found.name in copied and found.body is not None:
            plain = (_UNNORMALISED.sub(r"_lp\1", token.text) for token in tokens)
            words += [ours + word if word in copied else word for word in plain]
    headings = {token for found, _ in densities for token in found.heading}
    calls = [token for token in program.tokens if token.text in copied and token not in headings]
    end = program.blocks["functions"].end
    return [Edit(end, end, " ".join(words)), *(Edit(t.start, t.start, ours) for t in calls)]
