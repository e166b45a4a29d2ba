"""One timed `aestan fit` on a case, on one core."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import aestan
from aestan.storage.record import Record
from benchmarks.scoreboard import counted
from benchmarks.scoreboard.cases import Case
from benchmarks.timing import timed_python


@dataclass(frozen=True)
class Run:
    record: Record | None  # None if the program was refused, or the run was stopped
    seconds: float  # of CPU
    megabytes: float = 0.0
    gradients: int = 0
    is_stopped: bool = False

    @property
    def passes(self) -> bool:
        return bool(self.record and not self.record.verdict.failures)

    @property
    def ess(self) -> float:
        return (self.record.verdict.ess_bulk or 0.0) if self.record else 0.0


def fitted(
    case: Case,
    seed: int,
    limit: float,
    options: Sequence[object] = (),
    *,
    engine: str = "embedded",
    without: str = "",
    checkout: Path | None = None,
) -> Run:
    """Fit `without` one mechanism if that is named, or with the aestan of another `checkout`."""
    with TemporaryDirectory() as folder:
        output, count = Path(folder, "fit.nc"), Path(folder, "gradients")
        words = ["fit", *(path.resolve() for path in case.inputs), "--output", output, *options]
        words += ["--engine", engine, "--cores", 1, "--seed", seed, "--quiet"]
        if case.inits:
            words += ["--inits", case.inits.resolve()]
        command = ["aestan"] if checkout else [counted.__name__, count, without]
        try:
            _, megabytes, seconds = timed_python(
                "-m", *command, *words, allowed=(0, 1, 2, 3), limit=limit, folder=checkout
            )
        except TimeoutError:
            return Run(None, limit, is_stopped=True)
        record = aestan.load(output)._record if output.exists() else None
        return Run(record, seconds, megabytes, int(count.read_text()) if count.exists() else 0)
