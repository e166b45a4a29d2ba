"""CmdStan's JSON: ordinary JSON, plus NaN and infinity in several spellings."""

import json
import re
from typing import Any

from aestan.common.errors import InputError
from aestan.inputs.values import Unusable

# A string or a bare word. One set of first characters keeps the search quick among numbers.
_STRING_OR_WORD = re.compile(
    r"""["+\-IiNn] (?: (?<=") (?:\ufffd\\|[^"\\]|\\.)*+" | (?<=[^"]) [A-Za-z]+ )""", re.VERBOSE
)
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity|na)", re.IGNORECASE)


def parse_json(text: str, name: str) -> dict[str, Any]:
    if not text or text.isspace():
        raise InputError(f"{name} is empty. Save it again, or leave it out.")

    def as_object(pairs: list[tuple[str, Any]]) -> dict[str, Any] | Unusable:
        values: dict[str, Any] = {}
        for key, value in pairs:
            # Only ASCII can name a variable, and other keys may have become equal in decoding.
            if key.isascii() and key in values and values[key] != value:
                raise InputError(f"{name} gives {key} twice, with different values. Keep one.")
            values[key] = value
        if "unusable__" in values:  # from our R package, which does not know the declarations
            return Unusable(str(values["unusable__"]), values.get("codes"))
        return values

    quoted = _STRING_OR_WORD.sub(_as_string, text)
    try:
        values = json.loads(quoted, object_pairs_hook=as_object)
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


def _as_string(found: re.Match[str]) -> str:
    """Put NaN and infinity in quotes, which JSON needs."""
    if _NOT_FINITE.fullmatch(found[0]):
        return f'"{found[0]}"'
    # In East Asian code pages, the second byte of a character can be that of a backslash.
    return found[0].replace("\ufffd\\", "\ufffd")
