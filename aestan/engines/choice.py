"""Which engine runs."""

from aestan.common.errors import InputError
from aestan.engines import cmdstan_build
from aestan.engines.base import Engine
from aestan.engines.embedded import EmbeddedEngine


def choose_engine(name: str, notes: list[str]) -> Engine:
    """`auto` is CmdStan where it is installed and usable, and otherwise the embedded engine."""
    engine: Engine = EmbeddedEngine()
    if name == "cmdstan" or (name == "auto" and cmdstan_build.is_configured()):
        from aestan.engines.cmdstan import CmdStanEngine

        try:
            engine = CmdStanEngine(notes, is_required=name == "cmdstan")
        except InputError as error:
            if name == "cmdstan":
                raise
            notes.append(f"The embedded engine ran. {error}")
    engine.printed.clear()
    return engine
