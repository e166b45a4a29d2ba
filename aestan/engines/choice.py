"""Which engine a program begins on, and CmdStan as the spare of an `auto` fit."""

from dataclasses import dataclass
from functools import cached_property

from aestan.engines.base import Engine, Model
from aestan.engines.cmdstan import CmdStanEngine
from aestan.engines.cmdstan_build import BrokenToolchain, CompileKilled
from aestan.engines.embedded import EmbeddedEngine
from aestan.engines.messages import note
from aestan.engines.payload import Payload
from aestan.stan.program import Program

_PARALLEL = {"reduce_sum", "reduce_sum_static", "map_rect"}


def choose_engine(name: str, notes: list[str], threads: int = 1) -> Engine:
    """`auto` begins on the embedded engine, which starts at once."""
    engine: Engine
    if name == "cmdstan":
        engine = CmdStanEngine(threads, retries=True)
    else:
        engine = EmbeddedEngine(threads, notes)
    engine.printed.clear()
    return engine


@dataclass
class Spare:
    """The same program on CmdStan. It is compiled when it is first asked for."""

    program: Program
    data: Payload
    seed: int
    threads: int
    notes: list[str]
    price: float | None = None  # of a gradient, if stanli has predicted it
    for_outputs: Model | None = None  # once it has been chosen for them

    @cached_property
    def loaded(self) -> tuple[Engine, Model] | None:
        """None, with a note, if CmdStan cannot build programs here."""
        try:
            engine = CmdStanEngine(self.threads, retries=False, price=self.price)
            return engine, engine.load(self.program, self.data, self.seed)
        except (BrokenToolchain, CompileKilled) as error:
            note(
                self.notes,
                f"CmdStan was wanted, but cannot be used ({error.cause:.200}). "
                "--engine cmdstan tries again, and shows the details.",
            )
            return None


def useful_threads(program: Program, asked: int, notes: list[str]) -> int:
    """Threads that have nothing to do would only take cores from other chains."""
    if asked == 1 or any(token.text in _PARALLEL for token in program.tokens):
        return asked
    text = "Each chain had one thread, since the program calls neither reduce_sum nor map_rect."
    note(notes, text)
    return 1
