"""Outputs that fail at the points where stanli tries them.

Where it must interpret the outputs, stanli learns their columns by running them at three points
near 0, with one fixed random stream. If all three fail it offers none. They then come from a second
program, in which one of those points stands for a real draw. That program also adds nothing to the
target, which the interpreter cannot do.
"""

from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.base import DEFAULT_MODE, Failures, Mode, NativeError
from aestan.engines.messages import meaning
from aestan.engines.payload import Payload
from aestan.engines.stanli_model import Native
from aestan.stan.constraints import decoding
from aestan.stan.portable.reading import every_node
from aestan.stan.program import OUTPUT_BLOCKS, Program
from aestan.stan.syntax import Edit, edited

_FEWEST_TRIES, _DRAWS_PER_TRY = 16, 4  # each takes a load
_ADDS_TO_TARGET = "write_array: unsupported statement"


class Probed(Native):
    """Raises NativeError only if the outputs would fail at any point."""

    def __init__(
        self, program: Program, data: Payload, seed: int, mode: Mode = DEFAULT_MODE
    ) -> None:
        super().__init__(program, data, seed, mode)
        self._anchored: Native | None = None
        if self.probe_failure:
            self._raise_if_everywhere()
            self.names = Native(_declarations_only(program), data, seed).names

    def outputs(self, points: Array, earlier: int) -> tuple[Array, Failures]:
        if not self.probe_failure:
            return super().outputs(points, earlier)
        message = self.probe_failure
        tries = np.linspace(0, len(points) - 1, max(_FEWEST_TRIES, len(points) // _DRAWS_PER_TRY))
        for attempt, row in enumerate(tries.astype(int)):
            if self._anchored or not len(points):
                break
            native = self._anchored_at(points[row], attempt)
            if not (message := native.probe_failure):
                self._anchored = native
        if not self._anchored:
            blank = np.full((len(points), len(self.names)), np.nan)
            return blank, dict.fromkeys(range(len(points)), message)
        given = np.column_stack([points, np.ones(len(points))])
        values, failures = self._anchored.outputs(given, earlier)
        return values[:, given.shape[1] :], failures

    def _raise_if_everywhere(self) -> None:
        """A limit of stanli's is. So is an error, such as a bad index, that is the same far off."""
        if _ADDS_TO_TARGET in (first := self.probe_failure):
            first = self._anchored_at(np.zeros(self.dimension), 0).probe_failure
        found = {first: self._meaning(first)}
        for skipped, value in enumerate((-3.0, 3.0, 100.0), 1):
            if "lacking" not in found.values():
                message = self._anchored_at(np.full(self.dimension, value), skipped).probe_failure
                found[message] = self._meaning(message)
        errors = [message for message, kind in found.items() if kind == "error"]
        limits = [message for message, kind in found.items() if kind == "lacking"]
        if limits or (errors == [first] and "" not in found):
            raise NativeError([*limits, *errors][0])

    def _meaning(self, message: str) -> str:
        """The interpreter signs its own complaints. A rejection comes from Stan's library."""
        kind = meaning(self._program, message)
        return "lacking" if kind == "rejection" and "stanli write_array" in message else kind

    def _anchored_at(self, point: Array, skipped: int) -> Native:
        prefix = self._program.prefix
        data = self.data.plus({f"{prefix}anchor": point, f"{prefix}skipped": skipped})
        return Native(_anchored(self._program, self.dimension), data, self._seed, self.mode)


def _anchored(program: Program, dimension: int) -> Program:
    """With its last parameter at 1, the others are θ. At 0 throughout, θ is the datum `anchor`."""
    ours, vector = program.prefix, f"vector[{dimension}]"
    program = _without_target(program)
    parameters = program.declarations("parameters")
    rebuilt = (
        f"{{ {vector} {ours}theta = {ours}free + (1 - {ours}is_given) * {ours}anchor; "
        f"int {ours}at = 0; {' '.join(decoding(parameters, ours))} }}"
    )
    skip = (
        f"if ({ours}is_given < 1) for ({ours}i in 1:{ours}skipped) "
        f"{{ real {ours}unused = uniform_rng(0, 1); }}"
    )
    return _with_blocks(
        program,
        f"{vector} {ours}anchor; int {ours}skipped;",
        f"{vector} {ours}free; real {ours}is_given;",
        _declared(program, "parameters") + rebuilt + program.body("transformed parameters"),
        skip + program.body("generated quantities"),
    )


def _without_target(program: Program) -> Program:
    edits = [
        Edit(node.start, node.end, ";")
        for node in every_node(program)
        if node.kind in ("tilde", "truncated")
        or (node.kind == "assignment" and node.children[0].text in ("target", "jacobian"))
    ]
    program = Program(replace(program.source, text=edited(program.text, edits)))
    adding = {name for name in program.functions if name.endswith("_lp")}
    renamed = [Edit(t.end, t.end, program.prefix) for t in program.tokens if t.text in adding]
    return Program(replace(program.source, text=edited(program.text, renamed)))


def _declarations_only(program: Program) -> Program:
    return _with_blocks(program, "", *(_declared(program, block) for block in OUTPUT_BLOCKS))


def _declared(program: Program, block: str) -> str:
    return "".join(f"{d.type.unconstrained()} {d.name}; " for d in program.declarations(block))


def _with_blocks(program: Program, more_data: str, *outputs: str) -> Program:
    blocks = {name: program.body(name) for name in ("functions", "data", "transformed data")}
    blocks["data"] += more_data
    blocks |= zip(OUTPUT_BLOCKS, outputs, strict=True)
    text = "\n".join(f"{name} {{{body}}}" for name, body in blocks.items())
    return Program(replace(program.source, text=text, origins=()))
