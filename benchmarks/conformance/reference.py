"""Densities, gradients and outputs from CmdStan's compiler and library."""

import hashlib
import os
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aestan.common.arrays import Array

_HERE = Path(__file__).parent.resolve()


@dataclass(frozen=True)
class Values:
    """One row for each point. A rejection is a row of NaN."""

    density: Array  # a column for each way of asking for it
    gradient: Array
    names: list[str]
    outputs: Array


@dataclass(frozen=True)
class Compiled:
    executable: Path
    number: int

    def dimension(self, data: bytes) -> int:
        return int(self._run(data, np.empty((0, 0)))[0])

    def values(self, data: bytes, points: Array) -> Values:
        _, header, *lines = self._run(data, points)
        names = header.split()
        first = _table(lines[::2], 1 + points.shape[1])
        return Values(first[:, :1], first[:, 1:], names, _table(lines[1::2], len(names)))

    def draws(self, data: bytes, point: Array, count: int) -> Array:
        """The outputs at one point, with new random numbers in each row."""
        _, header, _, *lines = self._run(data, point[None], count)
        return _table(lines, len(header.split()))

    def _run(self, data: bytes, points: Array, count: int = 1) -> list[str]:
        file = self.executable.with_suffix(".json")
        file.write_bytes(data)
        done = subprocess.run(
            [self.executable, str(self.number), file],
            input="\n".join(" ".join(map(repr, [count, *point])) for point in points.tolist()),
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        return done.stdout.splitlines()


def supported(compiled: Compiled, data: bytes) -> tuple[Array, Values]:
    """Five points near and far, or else thirty, for a posterior with little support."""
    for radii in (np.array([0.01, 0.1, 0.5, 1, 2]), np.full(30, 3)):
        shape = len(radii), compiled.dimension(data)
        points = radii[:, None] * np.random.default_rng(1).uniform(-1, 1, shape)
        values = compiled.values(data, points)
        if np.isfinite(values.density).sum() >= 2:
            break
    return points, values


def compile_together(texts: Sequence[str], work: Path) -> list[Compiled]:
    """One executable for them all, since most of a compile goes to templates that they share."""
    if "CMDSTAN" not in os.environ:
        raise SystemExit("Set CMDSTAN to the folder of a CmdStan installation.")
    cmdstan, work = Path(os.environ["CMDSTAN"]), work.resolve()
    stem = work / hashlib.sha256(repr(list(texts)).encode()).hexdigest()[:16]
    executable = stem.with_suffix(".run")
    if not executable.exists():
        work.mkdir(parents=True, exist_ok=True)
        pieces, calls = [f'#include "{_HERE / "driver.hpp"}"'], ""
        for at, text in enumerate(texts):
            stem.with_suffix(".stan").write_text(text)
            options = [f"--name=m{at}", f"--o={stem}.hpp"]
            stanc = [str(cmdstan / "bin/stanc"), *options, f"{stem}.stan"]
            subprocess.run(stanc, check=True, capture_output=True)  # it warns of old functions
            pieces.append(stem.with_suffix(".hpp").read_text().partition("using stan_model =")[0])
            calls += f"if (atoi(given[1]) == {at}) evaluate<m{at}_namespace::m{at}>(given[2]);\n"
        pieces.append(f"int main(int, char** given) {{\n{calls}}}")
        stem.with_suffix(".cc").write_text("\n".join(pieces))
        make = ["make", "-s", "-C", str(cmdstan), "-f", str(_HERE / "build.mk"), f"WORK={work}"]
        subprocess.run([*make, executable], check=True)
    return [Compiled(executable, at) for at in range(len(texts))]


def _table(lines: list[str], columns: int) -> Array:
    return np.array([line.split() or ["nan"] * columns for line in lines], dtype=float)
