"""Functions that stanli lacks, supplied from supplied.stan.j2."""

import re
from collections.abc import Iterator
from functools import cache

from aestan.common.templates import render
from aestan.stan.portable.reading import calls, own_functions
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
        if (number := _groups()[1][waiting.pop()]) not in done:
            done.add(number)
            tokens = _groups()[0][number]
            used = dict(_supplied_calls(tokens, _OURS))
            waiting += used.values()
            for token, after in zip(tokens, [*tokens[1:], tokens[0]], strict=True):
                if token in used:
                    words.append(prefix + token.text.removeprefix(_OURS))
                else:  # a variable of ours may not have the name of a function of the user's
                    clashes = token.text in taken and after.text != "("
                    words.append(f"{prefix}own_" * clashes + token.text.removeprefix("stanli_"))
    text = " ".join(words)  # on one line, so that the user's lines keep their numbers
    if block := program.blocks.get("functions"):
        return [Edit(block.start, block.start, text), *edits]
    return [Edit(0, 0, f"functions {{ {text} }} "), *edits]


def _supplied_calls(tokens: list[Token], prefix: str) -> Iterator[tuple[Token, Signature]]:
    for at, count in calls(tokens).items():
        name = re.sub(f"^{prefix}", _OURS, tokens[at].text).replace("_lupdf", "_lpdf")
        if name.startswith(_OURS) and not tokens[at].text.startswith(prefix):
            continue
        signature = (f"{name}_lpdf", count + 1) if tokens[at - 1].text == "~" else (name, count)
        if signature in _groups()[1]:
            yield tokens[at], signature


@cache
def _groups() -> tuple[list[list[Token]], dict[Signature, int]]:
    """The template's paragraphs, and which one defines each function."""
    groups = [list(scan(text)) for text in render("supplied.stan.j2").split("\n\n")]
    places = {}
    for number, tokens in enumerate(groups):
        for at, count in list(calls(tokens).items())[:1]:
            places[tokens[at].text, count] = number
    return groups, places
