"""One sampler on one problem, in a process of its own, and the outcome."""

import hashlib
import json
import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.calibration.judge import Gap, worst_gap
from benchmarks.calibration.pooling import moment_errors, tail_errors
from benchmarks.calibration.problem import Problem, as_json

RIGHT, FLAGGED, WRONG, UNFINISHED = "right", "flagged", "wrong in silence", "unfinished"
NOT_RUN = "not run"
THIS_CHECKOUT = Path(__file__).resolve().parents[2]
_SCRIPT = Path(__file__).with_name("worker.py")


@dataclass(frozen=True)
class Outcome:
    told: list[str]  # warnings, failures and errors
    how: str
    seconds: float  # of CPU
    gap: Gap | None = None  # None without draws
    tails: dict[str, float] = field(default_factory=dict)  # errors, to be pooled
    moments: dict[str, float] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        if self.how in (UNFINISHED, NOT_RUN):
            return self.how
        if self.told or self.gap is None:
            return FLAGGED
        return WRONG if self.gap.wrong else RIGHT

    def __str__(self) -> str:
        if self.how == NOT_RUN:
            return NOT_RUN
        reason = self.told[0].splitlines()[0][:100] if self.told else self.gap and self.gap.text
        return f"{self.verdict} ({self.how}, {self.seconds:.1f} s): {reason}"


class Runner:
    """It keeps its process between problems, since imports take as long as a small fit."""

    def __init__(self, work: Path, checkout: Path = THIS_CHECKOUT, limit: float = 120) -> None:
        self._work, self._checkout, self._limit = work.resolve(), checkout.resolve(), limit
        self._process: subprocess.Popen[str] | None = None

    def aestan(self, problem: Problem, seed: int, **options: Any) -> Outcome:
        job = _job(problem, problem.program, seed)
        job |= {"checkout": str(self._checkout), "options": options}
        output = self._output("aestan", job)
        return _outcome(self._ask(job, output), output, problem)

    def stan(self, problem: Problem, seed: int) -> Outcome:
        """The draws are cached, and judged afresh each time."""
        job = _job(problem, problem.plain_program or problem.program, seed)
        output = self._output(f"stanli-{version('stanli')}", job)
        cached = output.with_suffix(".json")
        answer = json.loads(cached.read_text()) if cached.exists() else self._ask(job, output)
        if answer["how"] not in (UNFINISHED, "crash"):
            cached.write_text(json.dumps(answer))
        return _outcome(answer, output, problem)

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()
            self._process = None

    def _output(self, sampler: str, job: Mapping[str, Any]) -> Path:
        digest = hashlib.sha256(as_json(job).encode()).hexdigest()[:16]
        (self._work / sampler).mkdir(parents=True, exist_ok=True)
        return self._work / sampler / f"{job['seed']}-{digest}.npz"

    def _ask(self, job: dict[str, Any], output: Path) -> dict[str, Any]:
        output.unlink(missing_ok=True)
        process = self._process = self._process or subprocess.Popen(
            [sys.executable, "-P", _SCRIPT],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": str(self._checkout), "OPENBLAS_NUM_THREADS": "1"},
        )
        assert process.stdin and process.stdout
        line = as_json(job | {"output": str(output), "limit": self._limit})
        print(line, file=process.stdin, flush=True)
        if answer := process.stdout.readline():
            return dict(json.loads(answer))
        status = process.wait()
        self.close()
        output.unlink(missing_ok=True)
        if status == -signal.SIGPROF:
            return {"told": ["Out of time."], "how": UNFINISHED, "seconds": self._limit}
        if status >= 0:
            raise RuntimeError(f"The worker ended with status {status}.")
        return {"told": [f"Killed by signal {-status}."], "how": "crash", "seconds": 0}


def _job(problem: Problem, program: str, seed: int) -> dict[str, Any]:
    quantities = {
        label: (quantity.variable, len(quantity.exact.mean), quantity.combinations)
        for label, quantity in problem.quantities.items()
    }
    return {
        "program": program,
        "data": problem.data,
        "inits": problem.inits,
        "seed": seed,
        "quantities": quantities,
    }


def _outcome(answer: Mapping[str, Any], output: Path, problem: Problem) -> Outcome:
    told = answer["told"], answer["how"], answer["seconds"]
    if not output.exists():
        return Outcome(*told)
    exact = {label: quantity.exact for label, quantity in problem.quantities.items()}
    with np.load(output) as stored:
        draws = dict(stored)
    errors = tail_errors(draws, exact), moment_errors(draws, exact)
    return Outcome(*told, worst_gap(draws, exact), *errors)
