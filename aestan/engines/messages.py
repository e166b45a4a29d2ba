"""What a message of Stan's means, and how the user is told. Neither engine gives the C++ type."""

import re
from typing import Literal

from aestan.common.errors import InputError
from aestan.common.wording import first_few
from aestan.engines.base import ProgramError
from aestan.engines.payload import Payload
from aestan.stan.program import Program

NOT_FINITE = "the log density or its gradient is not finite"
CRASHED = "stanli compile: it crashed while loading"
USE_CMDSTAN = "Install CmdStan (python -m cmdstanpy.install_cmdstan) and use --engine cmdstan."

_WRAPPING = re.compile(
    r"^(?:Exception: |stanli [\w ]+: |runtime-control region: )+| \| in: .*", re.S
)
_PLACE = re.compile(r" \(in '.*?', line (\d+), column [\w ,]+\)")
_VALUES = r"(?:[-+\d.,e\[\]() ]|nan|inf)*"
_ERROR = re.compile(
    r"index\b.*out of|out of bounds|same size|(?:must|not) match|mismatch|sizes differ"
    r"|(?:negative|overflowing).*(?:dimension|extent)|non-zero size"
    r"|expecting dimension|incompatible shapes"
)
_LACKING = re.compile(
    r"unsupported|(?<!result )not supported|unavailable|requires the MIR"
    r"|^(?:stanli compile|mir|portable mir)\b"
    r"|^(?:Syntax|Semantic) error"  # stanc had accepted the program, so this is in a rewrite
)
_FEATURES = {
    "tuple|unsized declaration": "tuples",
    "complex": "complex numbers",
    "FatalError": "fatal_error",
    "return without a function scope|(break|continue) outside a loop": (
        "this way of leaving a loop under a test of a parameter"
    ),
    "region produces nothing": "a test of a parameter that has no effect (remove it)",
    "crashed while loading": "this without crashing",
    r"integer \w+ is not known at compile time": "an integer here that is unknown while loading",
    "nesting exceeds": "so long an expression (split it into several statements)",
}
_KEPT = 3


class Lacking(InputError):
    """The embedded engine cannot run something that CmdStan can."""

    @property
    def reason(self) -> str:
        text = str(self).removesuffix(f". {USE_CMDSTAN}")
        return text[text.index("the embedded engine cannot") :]


class NoStart(InputError):
    """Stan rejected every initial point that was tried."""


class NoGradient(NoStart):
    """They had a density, but no gradient."""


def meaning(program: Program, message: str) -> Literal["rejection", "error", "lacking"]:
    """Stan goes on after a rejection and stops at an error. The third is a limit of stanli's."""
    text = plain(message)
    for call in re.finditer(r'\b(reject|fatal_error)\s*\(((?:"[^"\n]*"|[^";])*);', program.text):
        words = map(re.escape, re.findall(r'"([^"]*)"', call[2]))
        if re.fullmatch(_VALUES.join(["", *words, ""]), text):
            return "rejection" if call[1] == "reject" else "error"
    if "FnFatalError" in message and not message.startswith("stanli compile"):
        return "error"  # stanli's interpreter lacks the statement, but did reach it
    if _ERROR.search(text) and not re.search("unsupported|arity|type does not|view mis", text):
        return "error"
    return "lacking" if _LACKING.search(message) else "rejection"


def plain(message: str) -> str:
    text = _PLACE.sub("", _WRAPPING.sub("", message))
    return text.replace("__: incompatible logical views", ": the sizes do not match")


def gist(message: str) -> str:
    """The same for messages that differ only in their numbers."""
    return re.sub(r"-?(?:[\d.]+(?:e[-+]\d+)?|\b(?:nan|inf)\b)", "", plain(message))


def placed(program: Program, message: str, where: str | None = None) -> str:
    """The message after the user's file and line, which CmdStan's messages hold themselves."""
    if line := _PLACE.search(message):
        where = program.source.where(int(line[1]))
    text = "fatal_error was called" if "FnFatalError" in message else plain(message)
    return f"{where or program.source.name}: {text.rstrip('.! ')}"


def remember(messages: list[str], message: str) -> None:
    """Keep the latest few kinds, since the first come from the wild start of warm-up."""
    messages[:] = [*(m for m in messages if gist(m) != gist(message)), message][-_KEPT:]


def note(notes: list[str], text: str) -> None:
    """Add a note for the user, unless the fit already has it."""
    if text not in notes:
        notes.append(text)


def complain(complaints: list[str], message: str) -> None:
    """Say why a draw has no generated quantities, once for each kind of reason."""
    sentence = f"The generated quantities are NaN in the draws where they failed. {message}."
    if len(complaints) < 2 * _KEPT and gist(sentence) not in map(gist, complaints):
        complaints.append(sentence)


def feature(message: str) -> str:
    named = (name for word, name in _FEATURES.items() if re.search(word, message, re.I))
    return next(named, f"something in it ({plain(message):.200})")


def lacks(where: str, what: str) -> Lacking:
    return Lacking(f"{where}: the embedded engine cannot run {what}. {USE_CMDSTAN}")


def stopped(message: str) -> ProgramError:
    return ProgramError(f"{message}. Stan stops at this error: correct the program or its data.")


def refusal(program: Program, data: Payload, message: str, where: str | None = None) -> InputError:
    """Explain why a program could not be loaded with its data."""
    kind = meaning(program, message)
    if kind == "lacking" and where:
        return lacks(where, feature(message))
    message = placed(program, message, where)
    if kind == "error":
        return InputError(str(stopped(message)))
    return InputError(
        f"{data.origin}: Stan refused this data for {message}.\n"
        "Correct the data or the declaration."
    )


def no_start(chain: int, message: str) -> NoStart:
    return NoStart(
        f"Chain {chain + 1} found no initial values that Stan accepts. {message}.\n"
        "Declare every parameter's bounds, or give --inits a file of possible values."
    )


def nan_gradient(names: list[str]) -> str:
    """Stan Math's own fault, and the same on either engine."""
    return (
        f"the log density is finite but its gradient for {first_few(names)} is NaN or infinite.\n"
        "Stan's formula for a derivative fails there, as it does for a Poisson rate of exactly 0, "
        "for sqrt or pow at 0, and for a logistic location of over 700 scales. Leave out such "
        "cases, centre the values, or write that term in another way."
    )


def no_gradient(chain: int, where: str, names: list[str]) -> NoGradient:
    return NoGradient(
        f"Chain {chain + 1} found no initial values that Stan accepts. {where}: "
        + nan_gradient(names)
    )
