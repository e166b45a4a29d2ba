"""Which engine runs."""

from aestan.common.errors import InputError
from aestan.engines import cmdstan_build
from aestan.engines.base import Engine
from aestan.engines.embedded import EmbeddedEngine
from aestan.stan.program import Program

_PARALLEL = {"reduce_sum", "reduce_sum_static", "map_rect"}


def choose_engine(name: str, notes: list[str], threads: int = 1) -> Engine:
    """`auto` is CmdStan where it is installed and usable, and otherwise the embedded engine."""
    engine: Engine = EmbeddedEngine(threads, notes)
    if name == "cmdstan" or (name == "auto" and cmdstan_build.is_configured()):
        from aestan.engines.cmdstan import CmdStanEngine

        try:
            engine = CmdStanEngine(notes, threads, is_required=name == "cmdstan")
        except InputError as error:
            if name == "cmdstan":
                raise
            notes.append(f"The embedded engine ran. {error}")
    engine.printed.clear()
    return engine


def useful_threads(program: Program, asked: int, notes: list[str]) -> int:
    """Threads that have nothing to do would only take cores from other chains."""
    if asked == 1 or any(token.text in _PARALLEL for token in program.tokens):
        return asked
    note = "Each chain had one thread, since the program calls neither reduce_sum nor map_rect."
    if note not in notes:
        notes.append(note)
    return 1
