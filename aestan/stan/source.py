"""A program's text with its includes written out, and the way back to the user's lines."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aestan.common import limits
from aestan.common.errors import InputError
from aestan.common.reading import decode, read_bytes
from aestan.stan.scanner import scan

_UNNAMED = "the Stan code"
_PLACE = re.compile(r"'[^'\n]*', line (\d+), column (\d+)(?: to (?:line \d+, )?column \d+)?")
_EXCERPT = re.compile(r"\n *-{20,}\n.*?\n *-{20,}\n", re.DOTALL)


@dataclass(frozen=True)
class Source:
    text: str
    name: str = "the emitted program"
    origins: tuple[tuple[str, int], ...] = ()  # the file and line behind each line of `text`
    parent: "Source | None" = None  # the user's program, if this one was emitted from it

    def where(self, line: int, last: int = 0) -> str:
        if self.parent:
            return self._in_parent(self.parent, line, max(line, last))
        (file, start), (last_file, end) = map(self._origin, (line, max(line, last)))
        if file == last_file and start < end:
            return f"{file}, lines {start} to {end}"
        return f"{file}, line {start}"

    def _origin(self, line: int) -> tuple[str, int]:
        if self.origins:
            return self.origins[min(max(line, 1), len(self.origins)) - 1]
        return self.name, line

    def _in_parent(self, parent: "Source", line: int, last: int) -> str:
        """The user's line with the same text, or else the text itself."""
        lines = self.text.split("\n")
        text = "".join(lines[line - 1 : line]).strip()
        here, there = (
            [n for n, other in enumerate(source.text.split("\n"), 1) if text in other]
            for source in (self, parent)
        )
        if text and len(here) == len(there):
            found = there[here.index(line)]
            return parent.where(found, found + last - line)
        return f"{parent.name}, at `{text:.120}`"

    def relocate(self, message: str) -> str:
        """Stan's message, with its places and its excerpt pointing into the user's files."""
        place = _PLACE.search(message)
        lines = self.text.split("\n")
        if place and 0 < int(place[1]) <= len(lines):
            column = int(place[2])
            skipped = max(0, column - 80)
            shown = lines[int(place[1]) - 1][skipped : column + 80].replace("\t", " ")
            excerpt = f"\n  {shown}\n  {' ' * (column - skipped)}^"
            message = _EXCERPT.sub(lambda _: excerpt, message, count=1)
        return _PLACE.sub(lambda m: f"{self.where(int(m[1]))}, column {m[2]}", message).strip()


def is_code(model: object) -> bool:
    """Every Stan program has a block. So may a file's name, but that ends in a suffix."""
    if not isinstance(model, str) or _is_file(Path(model)):
        return False
    has_block = "{" in model and not re.search(r"\.\w+$", model)
    return has_block or "\n" in model or model.startswith("#include")


def read_source(model: str | os.PathLike[str], include_paths: Sequence[Path] = ()) -> Source:
    """From a file, or from the code itself, whose includes are found from the working folder."""
    path, content = Path(model), None
    if is_code(model):
        path, content = Path(_UNNAMED), str(model).encode(errors="replace")
    lines = _Includes(path.parent, include_paths).lines(path, (), content)
    source = Source(
        "\n".join(text for text, _ in lines), str(path), tuple(origin for _, origin in lines)
    )
    _check_nesting(source)
    return source


class _Includes:
    def __init__(self, folder: Path, include_paths: Sequence[Path]) -> None:
        self.folder = folder
        self.include_paths = include_paths
        self.bytes_read = 0

    def lines(
        self, path: Path, within: tuple[Path, ...], content: bytes | None = None
    ) -> list[tuple[str, tuple[str, int]]]:
        content = read_bytes(path, limits.PROGRAM_BYTES) if content is None else content
        self.bytes_read += len(content) + 1024  # so that countless tiny includes count too
        if self.bytes_read > limits.PROGRAM_BYTES + 1024:
            raise InputError(
                f"{path}: with its includes the program is over the limit of "
                f"{limits.PROGRAM_BYTES // 2**20} MB. Move long literals into the data."
            )
        text = decode(content, str(path))
        within = (*within, path.resolve())
        lines: list[tuple[str, tuple[str, int]]] = []
        at, line = 0, 1
        for token in (token for token in scan(text) if token.kind == "include"):
            lines += _numbered(text[at : token.start], path, line)
            line += text.count("\n", at, token.end)
            name = token.text.removeprefix("#include").strip().strip("\"'<>")
            lines += self.lines(self.find(name, path, line, within), within)
            at = token.end
        return lines + _numbered(text[at:], path, line)

    def find(self, name: str, includer: Path, line: int, within: tuple[Path, ...]) -> Path:
        place = f"{includer}, line {line}"
        candidates = (
            folder / name for folder in (*self.include_paths, self.folder, includer.parent)
        )
        found = next((path for path in candidates if _is_file(path)), None)
        if found is None:
            raise InputError(
                f"{place}: cannot find the include {name!r}. "
                f"Give its path from the model's folder, {self.folder}."
            )
        if found.resolve() in within:
            raise InputError(f"{place}: {name!r} includes itself. Remove one #include.")
        if len(within) > limits.INCLUDE_DEPTH:
            raise InputError(
                f"{place}: includes are nested past the limit of {limits.INCLUDE_DEPTH}. "
                "Include the files from the model itself."
            )
        return found


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):
        return False


def _numbered(text: str, path: Path, first: int) -> list[tuple[str, tuple[str, int]]]:
    return [(line, (str(path), n)) for n, line in enumerate(text.split("\n"), first)]


def _check_nesting(source: Source) -> None:
    depth = 0
    for token in scan(source.text):
        depth += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
        if depth > limits.NESTING:
            line = source.text.count("\n", 0, token.start) + 1
            raise InputError(
                f"{source.where(line)}: brackets are nested past the limit of {limits.NESTING}. "
                "Split the expression or the block."
            )
