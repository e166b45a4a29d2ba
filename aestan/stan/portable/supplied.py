"""Functions that stanli lacks, supplied from supplied.stan.j2 and supplied_rng.stan.j2."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import product, takewhile

from aestan.common.templates import render
from aestan.stan.portable.reading import adding_functions, calls, own_functions
from aestan.stan.program import Program
from aestan.stan.scanner import Token, scan
from aestan.stan.syntax import Edit

Signature = tuple[str, int]  # stanli has some functions for one number of arguments only

_OURS = "ae_"  # marks the template's functions that are not Stan's


def supplied_edits(program: Program, prefix: str) -> list[Edit]:
    edits, waiting = [], []
    for token, signature in _supplied_calls(program.tokens, prefix):
        edits.append(Edit(token.start, token.end, prefix + token.text.removeprefix(prefix)))
        waiting.append(signature)
    if not edits:
        return []
    taken, words, done = own_functions(program), [], set()
    while waiting:
        if (paragraph := _paragraph(waiting.pop())) and paragraph not in done:
            done.add(paragraph)
            tokens = list(scan(paragraph))
            used = dict(_supplied_calls(tokens, _OURS))
            waiting += used.values()
            for token, after in zip(tokens, [*tokens[1:], tokens[0]], strict=True):
                if token in used:
                    words.append(prefix + token.text.removeprefix(_OURS))
                else:  # a variable of ours may not have the name of a function of the user's
                    clashes = token.text in taken and after.text != "("
                    words.append(f"{prefix}own_" * clashes + token.text.removeprefix("stanli_"))
    return [adding_functions(program, " ".join(words)), *edits]


def _supplied_calls(tokens: list[Token], prefix: str) -> Iterator[tuple[Token, Signature]]:
    for at, count in calls(tokens).items():
        name = re.sub(f"^{prefix}", _OURS, tokens[at].text).replace("_lupdf", "_lpdf")
        if name.startswith(_OURS) and not tokens[at].text.startswith(prefix):
            continue
        signature = (f"{name}_lpdf", count + 1) if tokens[at - 1].text == "~" else (name, count)
        if _paragraph(signature):
            yield tokens[at], signature


def _paragraph(signature: Signature) -> str | None:
    """The text that defines a function. Most programs never need the random ones rendered."""
    template = "supplied_rng" if signature[0].endswith("_rng") else "supplied"
    return _paragraphs(template).get(signature)


@cache
def _paragraphs(template: str) -> dict[Signature, str]:
    found = {}
    for text in render(f"{template}.stan.j2", product=product).split("\n\n"):
        heading = list(takewhile(lambda token: token.text != "{", scan(text)))
        for at, count in calls(heading).items():
            found[heading[at].text, count] = text
    return found
