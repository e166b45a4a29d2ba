"""A second evaluation of a program, by stanli with its optimisations switched off.

The optimisations are where stanli goes wrong, and nothing shows it but a different number. The
referee's outputs come from stanli's plain interpreter, and it checks sizes as Stan does.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.densities import Evaluation, same_density
from aestan.engines.base import EngineCrashed, Failures, Mode, NativeError
from aestan.engines.messages import lacks, meaning, stopped
from aestan.engines.payload import Payload
from aestan.engines.stanli_model import NO_O1, Native
from aestan.engines.stanli_probes import Probed
from aestan.stan.program import Program
from aestan.stan.size_checks import SizeChecks

# The likeliest to be at fault comes first.
_PASSES = (
    *("NO_PARTITION=1", "NO_REROLL=1", "NO_CSE=1", "NO_ISLAND=1", "NO_CONSTFOLD=1"),
    *("NO_NATIVE_ADJ=1", "NO_ISLAND_COMPACT=1", "NO_FILL_SINK=1", "NO_STRUCTURED_REPLAY=1"),
)
# Without these, memory grows with a loop's length, or with its square.
_SAVING_MEMORY = ("NO_INPLACE=1", "REGION_MAP=0", "STRUCTURED_LOOPS=0", NO_O1)
INTERPRETER = ("WA_FORCE_INTERP=1",)
_SPARE_BYTES = 2**27
_TOLERANCE, _ROUNDING = 1e-6, 1e-12


@dataclass(frozen=True)
class Question:
    """The density and gradient at some points, or else the outputs there."""

    points: Array
    of_outputs: bool


class Referee:
    def __init__(self, program: Program, data: Payload, seed: int, own: Mode) -> None:
        self._program, self._data, self._seed, self._own = program, data, seed, own.switches
        self._checks = SizeChecks(program)
        checking, passes = self._checks.program, self._own + _PASSES
        # The most thorough comes first, and gives way to the next if stanli cannot run it.
        self._ways = [
            (
                checking,
                Mode(switches=passes + _SAVING_MEMORY + INTERPRETER, spare_bytes=_SPARE_BYTES),
            ),
            (checking, Mode(switches=passes + INTERPRETER)),
            (checking, Mode(switches=passes)),
            (program, Mode(switches=passes)),
        ]
        self._native: Native | None = None
        self._asked: list[Question] = []

    def agrees(self, native: Native, question: Question) -> bool | None:
        """None if stanli can run the program only with its optimisations.

        Raises ProgramError where sizes differ.
        """
        self._asked.append(question)
        while self._ways:
            program, mode = self._ways[0]
            try:
                self._native = self._native or Probed(program, self._data, self._seed, mode)
                self._stop_if_sizes_differ(self._native.probe_failure)
                return self._is_same(native, question)
            except (NativeError, EngineCrashed, MemoryError) as error:
                self._stop_if_sizes_differ(str(error))
            self._ways, self._native = self._ways[1:], None
        return None

    def replacement(self) -> Probed:
        """After a disagreement, the program with the fewest switches that agrees on all so far."""
        others = [switch for switch in self._ways[0][1].switches if switch not in self._own]
        for added in [*([switch] for switch in others), others]:
            with suppress(NativeError, EngineCrashed, MemoryError):
                mode = Mode(switches=(*self._own, *added))
                native = Probed(self._program, self._data, self._seed, mode)
                if added and all(self._is_same(native, question) for question in self._asked):
                    return native
        raise lacks(self._program.source.name, "this program so that two evaluations agree")

    def _is_same(self, native: Native, question: Question) -> bool:
        referee, points = self._native, question.points
        assert referee
        if question.of_outputs:
            if referee.names != native.names:
                raise NativeError("the interpreter has no outputs to give")
            expected, failures = referee.outputs(points, 0)
            self._raise_unless_rejections(failures)
            return _same_outputs(expected, native.outputs(points, 0)[0])

        def evaluate(at: Array) -> Evaluation:
            density, gradients, failures = referee.log_density(at, True)
            self._raise_unless_rejections(failures)
            return density, gradients

        return _same_density(evaluate, points, native.log_density(points, True)[:2])

    def _raise_unless_rejections(self, failures: Failures) -> None:
        for message in failures.values():
            self._stop_if_sizes_differ(message)
            if meaning(self._program, message) == "lacking":
                raise NativeError(message)

    def _stop_if_sizes_differ(self, message: str) -> None:
        if cause := self._checks.explained(message):
            raise stopped(cause)


def _same_density(referee: Callable[[Array], Evaluation], points: Array, found: Evaluation) -> bool:
    """They also agree if neither accepts any of the points."""
    if (np.isfinite(found[0]) & np.isfinite(found[1]).all(axis=1)).any():
        return same_density(referee, points, found, _TOLERANCE)
    density, gradients = referee(points)
    return not (np.isfinite(density) & np.isfinite(gradients).all(axis=1)).any()


def _same_outputs(expected: Array, found: Array) -> bool:
    """Both draw the same random numbers. A sum that cancels is as coarse as the largest value."""
    largest = np.abs(np.where(np.isfinite(expected), expected, 0)).max(initial=0)
    return expected.shape == found.shape and np.allclose(
        found, expected, rtol=_TOLERANCE, atol=min(_ROUNDING * largest, _TOLERANCE), equal_nan=True
    )
