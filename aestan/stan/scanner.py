"""Stan text as tokens with their places. Any text scans: judging it is the compiler's job."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_TOKEN = re.compile(
    r"""
      (?P<space>\s+)
    | (?P<comment>//[^\n]*|/\*.*?(?:\*/|\Z))
    | (?P<include>\#include\s*(?:"[^"\n]*"|<[^>\n]*>|'[^'\n]*'|\S*))
    | (?P<string>"[^"\n]*")
    | (?P<number>(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d[\d_]*)?i?)
    | (?P<name>[A-Za-z]\w*)
    | (?P<symbol>%/%|\.[*/]=?|\.\^|[-+*/<>=!]=|&&|\|\||.)
    """,
    re.VERBOSE | re.DOTALL | re.ASCII,
)
DENSITY_SUFFIX = re.compile(r"_(lu?p[dm]f|lc?cdf)$")  # which `~` leaves out


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def scan(text: str) -> Iterator[Token]:
    """Every token but spaces and comments."""
    for found in _TOKEN.finditer(text):
        if found.lastgroup not in ("space", "comment"):
            yield Token(str(found.lastgroup), found[0], found.start(), found.end())


def names_in(text: str) -> set[str]:
    return {token.text for token in scan(text) if token.kind == "name"}
