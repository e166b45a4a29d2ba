"""Functions that nothing calls. A package's program may have dozens, and each rewrite reads all."""

import re

from aestan.stan.portable.reading import definitions
from aestan.stan.program import Program
from aestan.stan.scanner import names_in
from aestan.stan.syntax import Edit

_SUFFIX = re.compile(r"_(lu?p[dm]f|lc?cdf)$")  # which `~` leaves out


def unused_edits(program: Program, prefix: str) -> list[Edit]:
    unused: dict[str, list[tuple[int, int]]] = {}
    for found in definitions(program):
        spans = unused.setdefault(_SUFFIX.sub("", found.name), [])
        spans.append((found.heading[0].start, found.end))
    waiting = [program.body(block) for block in program.blocks if unused and block != "functions"]
    for text in waiting:
        for name in names_in(text):
            spans = unused.pop(_SUFFIX.sub("", name), [])
            waiting += [program.text[start:end] for start, end in spans]
    return [
        Edit(start, end, "\n" * program.text.count("\n", start, end))
        for spans in unused.values()
        for start, end in spans
    ]
