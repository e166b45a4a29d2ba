"""Functions that nothing calls. A package's program may have dozens, and each rewrite reads all."""

from aestan.stan.portable.reading import definitions
from aestan.stan.program import Program
from aestan.stan.scanner import DENSITY_SUFFIX, names_in
from aestan.stan.syntax import Edit


def unused_edits(program: Program, prefix: str) -> list[Edit]:
    unused: dict[str, list[tuple[int, int]]] = {}
    for found in definitions(program):
        spans = unused.setdefault(DENSITY_SUFFIX.sub("", found.name), [])
        spans.append((found.heading[0].start, found.end))
    waiting = [program.body(block) for block in program.blocks if unused and block != "functions"]
    for text in waiting:
        for name in names_in(text):
            spans = unused.pop(DENSITY_SUFFIX.sub("", name), [])
            waiting += [program.text[start:end] for start, end in spans]
    return [program.in_place(start, end) for spans in unused.values() for start, end in spans]
