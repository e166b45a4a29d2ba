"""CmdStan's JSON: ordinary JSON, plus NaN and infinity in several spellings."""

import json
import re
from contextlib import suppress
from typing import Any

import orjson

from aestan.common.errors import InputError

_STRING_OR_BARE_WORD = re.compile(r'"(?:[^"\\]|\\.)*+"|([-+]?\b(?:nan|inf|infinity|na)\b)', re.I)


def parse_json(text: str, name: str) -> dict[str, Any]:
    if not text or text.isspace():
        raise InputError(f"{name} is empty. Save it again, or leave it out.")
    with suppress(orjson.JSONDecodeError):
        values = orjson.loads(text)
        # One colon per key shows that no key is repeated, which orjson would let pass.
        if isinstance(values, dict) and len(values) == text.count(":"):
            return values
    return _parse_slowly(text, name)


def _parse_slowly(text: str, name: str) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in pairs:
            if key in values and values[key] != value:
                raise InputError(f"{name} gives {key} twice, with different values. Keep one.")
            values[key] = value
        return values

    quoted = _STRING_OR_BARE_WORD.sub(lambda m: f'"{m[1]}"' if m[1] else m[0], text)
    try:
        values = json.loads(quoted, object_pairs_hook=without_repeats)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        near = quoted[max(0, error.pos - 20) : error.pos + 20].strip()
        raise InputError(
            f"{name}, line {error.lineno}: not valid JSON near {near!r} ({error.msg}). "
            "JSON needs double quotes and decimal points, and has no comments or trailing commas."
        ) from None
    except RecursionError:
        raise InputError(f"{name} is nested past the limit. Check that it is Stan data.") from None
    except ValueError:
        raise InputError(f"{name} holds a number with too many digits. Shorten it.") from None
    if not isinstance(values, dict):
        raise InputError(f'{name} must hold one JSON object, such as {{"N": 2, "y": [0, 1]}}.')
    return values
