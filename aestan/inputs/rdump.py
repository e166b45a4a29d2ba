"""R's dump format. It is parsed, never evaluated: only literals and constructors are known."""

import math
import re
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from aestan.common import limits
from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.inputs.values import Unusable

_SPACE = re.compile(r"(?:\s+|#[^\n]*)*+")
# U+FFFD stands for a character of an older code page, whose second byte can be a backslash.
_NAME = re.compile(
    r"""\.?(?:[^\W\d]|\ufffd)[\w.\ufffd]*|`[^`]*`|"(?:\ufffd\\|[^"\\]|\\.)*+"|'[^']*'"""
)
_NUMBER = re.compile(
    r"([-+]?)\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity|nan)\b)L?"
)
_PLAIN_NUMBERS = re.compile(r"[-+0-9.eE,\s]++(?=\))")
_END_OF_STATEMENT = re.compile(r"[ \t]*(?:[;\n#]|\Z)")
_WORDS = {"TRUE": 1.0, "FALSE": 0.0}
_ZEROS = ("integer", "double", "numeric", "logical")
_MOST_VALUES = limits.DATA_BYTES // 8


def parse_rdump(text: str, name: str) -> dict[str, Any]:
    return _Reader(text, name).assignments()


class _Reader:
    def __init__(self, text: str, name: str) -> None:
        self.text, self.name, self.at = text, name, 0
        self.generated = 0

    def assignments(self) -> dict[str, Any]:
        values: dict[str, Any] = {}
        while self.skip() < len(self.text):
            if self.take(";"):
                continue
            found = self.match(_NAME)
            if not found or not (self.take("<-") or self.take("=")):
                self.fail("expected `name <- value`")
            key = found[0].strip("`\"'")
            if key.isascii() and key in values:
                self.fail(f"{key} is given twice")
            values[key] = self.value(0)
            if not _END_OF_STATEMENT.match(self.text, self.at):
                self.fail("expected the end of the line")
        return values

    def value(self, depth: int) -> Array | Unusable:
        if depth > limits.NESTING:
            self.fail(f"nested past the limit of {limits.NESTING}")
        if number := self.match(_NUMBER):
            return self.number_or_range(float(number[1] + number[2]))
        found = self.match(_NAME) or self.fail("expected a value")
        word = found[0]
        if word[0] in "\"'":
            return Unusable("text")
        if word in _WORDS:
            return np.array(_WORDS[word])
        if word in ("NA", "NA_integer_", "NA_real_", "NA_character_"):
            return np.array(None)
        if word == "NULL":
            return np.zeros(0)
        if word not in ("c", "structure", "list", "character", *_ZEROS) or not self.take("("):
            self.fail(f"{word} would need R to run it")
        if word == "c" and (plain := _PLAIN_NUMBERS.match(self.text, self.at)):
            with suppress(ValueError):
                numbers = np.array(plain[0].split(","), dtype=float)
                self.at = plain.end() + 1
                return numbers
        return self.construct(word, self.arguments(depth))

    def number_or_range(self, first: float) -> Array:
        if not self.take(":"):
            return np.array(first)
        number = self.match(_NUMBER) or self.fail("expected the end of the range")
        last = float(number[1] + number[2])
        if not (first.is_integer() and last.is_integer()):
            self.fail("a range needs whole numbers")
        steps = np.arange(self.allow(abs(last - first) + 1))
        return first + (steps if last >= first else -steps)

    def arguments(self, depth: int) -> list[tuple[str, Array | Unusable]]:
        found: list[tuple[str, Array | Unusable]] = []
        while not self.take(")"):
            if found and not self.take(","):
                self.fail("expected `,` or `)`")
            start = self.at
            label = self.match(_NAME)
            if not (label and self.take("=")):
                label, self.at = None, start
            found.append((label[0].strip("`\"'") if label else "", self.value(depth + 1)))
        return found

    def construct(
        self, word: str, arguments: list[tuple[str, Array | Unusable]]
    ) -> Array | Unusable:
        if word in ("list", "character"):
            return Unusable("a list or data frame" if word == "list" else "text")
        if word == "structure":
            return self.structure(arguments)
        parts = []
        for _, part in arguments:
            if isinstance(part, Unusable):
                return part
            parts.append(part.ravel(order="F"))
        joined = np.concatenate([np.zeros(0), *parts])
        if word == "c":
            return joined
        if joined.size > 1:
            self.fail(f"{word}() takes one length")
        return np.zeros(self.allow(sum(self.sizes(joined))))

    def structure(self, arguments: list[tuple[str, Array | Unusable]]) -> Array | Unusable:
        if not arguments or arguments[0][0] not in ("", ".Data"):
            self.fail("structure() needs its values first")
        content, attributes = arguments[0][1], dict(arguments[1:])
        if "" in attributes:
            self.fail("structure() takes its values as one c(...)")
        if "levels" in attributes or ".Label" in attributes:
            return Unusable("a factor (use as.integer)")
        dims = attributes.get(".Dim", attributes.get("dim"))
        if dims is None or isinstance(content, Unusable):
            return content
        shape = self.sizes(dims)
        if math.prod(shape) != content.size or len(shape) > 32:
            self.fail(f"{content.size} values do not fill the dimensions {shape}")
        try:
            return content.reshape(shape, order="F")
        except ValueError:
            self.fail(f"the dimensions {shape} are over the limit")

    def sizes(self, value: Array | Unusable) -> list[int]:
        if isinstance(value, Unusable) or value.dtype == object:
            self.fail("sizes must be numbers")
        if not all(size >= 0 and float(size).is_integer() for size in value.flat):
            self.fail("sizes must be whole numbers, 0 or more")
        return [int(size) for size in value.flat]

    def allow(self, count: float) -> int:
        """A few characters such as 1:1e12 must not be able to fill the memory."""
        if self.generated + count > _MOST_VALUES:
            self.fail(f"ranges and zeros come to over the limit of {_MOST_VALUES:,} values")
        self.generated += int(count)
        return int(count)

    def skip(self) -> int:
        space = _SPACE.match(self.text, self.at)
        return space.end() if space else self.at

    def take(self, symbol: str) -> bool:
        start = self.skip()
        if found := self.text.startswith(symbol, start):
            self.at = start + len(symbol)
        return found

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.text, self.skip()):
            self.at = found.end()
        return found

    def fail(self, cause: str) -> NoReturn:
        at = min(self.skip(), len(self.text.rstrip()))
        line = self.text.count("\n", 0, at) + 1
        raise InputError(
            f"{self.name}, line {line}: {cause}, near {self.text[max(0, at - 15) : at + 15]!r}. "
            "Data must be CmdStan JSON, .npz, or an R dump as dump() or stan_rdump() write it."
        )
