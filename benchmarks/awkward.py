"""Run `aestan fit` on each case in a folder, and judge it by the case's expected.json.

python -m benchmarks.awkward FOLDER [--only CASE ...] [--engine embedded]

docs/calibration.md describes the folder.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from statistics import NormalDist
from typing import Any

import h5py
import numpy as np

import aestan
from aestan.diagnostics.agreement import Moments, agreement, moments
from benchmarks.accuracy import accuracy

_CHAINS = 4
_FALSE_ALARMS = 1e-4  # per run, of which a folder has about a hundred
_ODDS_FACTOR = 4
_SECONDS = 1800
_BAD_INPUT, _CHECK_FAILED = 2, 3


def judge_case(case: Path, engine: str, any_seed: int) -> tuple[bool, int, list[str]]:
    """Whether the case is right, the number of its runs, and a line for each run that missed."""
    expected = json.loads((case / "expected.json").read_text())
    runs = [f"--seed {seed}" for seed in expected.get("seeds", [any_seed])]
    if "seeds" not in expected:
        runs.append(f"--seed {any_seed} --latent 1")
    misses = []
    for options in runs:
        with tempfile.TemporaryDirectory() as work:
            output = Path(work) / "fit.nc"
            try:
                done = _fit(case, output, "--engine", engine, *options.split())
                faults = list(_faults(case.name, expected, engine, done, output))
            except subprocess.TimeoutExpired:
                faults = [f"no end within {_SECONDS} s"]
        if faults:
            misses.append(f"{options}: {'; '.join(faults)}")
    return len(misses) <= expected.get("may_miss", 0), len(runs), misses


def _fit(case: Path, output: Path, *options: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "aestan", "fit", case / "model.stan", *case.glob("data.*")]
    if (case / "inits.json").exists():
        command += ["--inits", case / "inits.json"]
    return subprocess.run(
        [*map(str, command), "--output", str(output), *options],
        capture_output=True,
        text=True,
        timeout=_SECONDS,
    )


def _faults(
    name: str,
    expected: Mapping[str, Any],
    engine: str,
    done: subprocess.CompletedProcess[str],
    output: Path,
) -> Iterator[str]:
    status, may_flag = done.returncode, expected.get("or_flagged", False)
    may_refuse = expected.get("embedded_may_refuse") and engine != "cmdstan"
    if may_refuse and status == _BAD_INPUT and "CmdStan" in done.stderr:
        return
    if may_flag and status == _CHECK_FAILED:
        return
    if status not in np.atleast_1d(expected["status"]):
        yield f"status {status}, not {expected['status']}: {_last_words(done)}"
        return
    for word in expected.get("mentions", []):
        if not re.search(rf"(?<!\w){re.escape(word)}(?!\w)", done.stderr):
            yield f"the message lacks {word!r}: {_last_words(done)}"
    if status not in (0, _CHECK_FAILED):
        return
    fit = aestan.load(output)
    if may_flag and fit.warnings:
        return
    try:
        yield from _wrong_moments(fit, expected.get("moments", {}))
        yield from _wrong_shares(fit, expected.get("shares", {}))
        if name == "clashing-names":
            yield from _lost_names(fit, output, done.stdout + done.stderr)
        if name == "random-numbers":
            yield from _shared_noise(fit)
    except aestan.InputError as missing:
        yield str(missing)


def _last_words(done: subprocess.CompletedProcess[str]) -> str:
    lines = done.stderr.strip().splitlines() if done.returncode else done.stdout.splitlines()[:1]
    return " ".join(lines[-3:])[-300:]


def _wrong_moments(fit: aestan.Fit, exact: Mapping[str, Any]) -> Iterator[str]:
    tests = 2 * sum(np.size(given["mean"]) for given in exact.values())
    for name, given in exact.items():
        values = fit.stan_variable(name).astype(float)
        if values.shape[1:] != np.shape(given["mean"]):
            yield f"{name} has the shape {values.shape[1:]}, not {np.shape(given['mean'])}"
            continue
        if not np.isfinite(values).all():
            yield f"{name} is not finite"
            continue
        mean, sd = (np.ravel(given[key]).astype(float) for key in ("mean", "sd"))
        draws, truth = values.reshape(_CHAINS, -1, len(mean)), Moments(mean, sd, 0 * sd, 0 * sd)
        found = moments(draws)
        z = agreement(found, truth).worst_z
        # Stuck chains have errors so wide that they agree with anything, hence the second bar.
        threshold = -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * tests))
        if z.max() > threshold or not accuracy(draws, truth).passes:
            at = int(z.argmax())
            yield (
                f"{name} (value {at + 1}) is {found.mean[at]:.4g} ± {found.sd[at]:.3g}, "
                f"not {mean[at]:.4g} ± {sd[at]:.3g} (z {z[at]:.1f})"
            )


def _wrong_shares(fit: aestan.Fit, exact: Mapping[str, Any]) -> Iterator[str]:
    for name, given in exact.items():
        values, right = fit.stan_variable(name), given["share"]
        (side,) = given.keys() - {"share"}
        edge = given[side]
        inside = {"above": values > edge, "below": values < edge, "beyond": np.abs(values) > edge}
        share = inside[side].mean()
        odds = share * (1 - right), right * (1 - share)
        if max(odds) > _ODDS_FACTOR * min(odds):
            yield f"{share:.2%} of {name} is {side} {edge}, not {right:.2%}"


def _lost_names(fit: aestan.Fit, output: Path, said: str) -> Iterator[str]:
    """Parameters named like ArviZ's dimensions must be kept under another name, and be told of."""
    with h5py.File(output) as file:
        stored = {name: np.ravel(values) for name, values in file["posterior"].items()}
    for name in ("chain", "draw"):
        draws = fit.stan_variable(name)
        aliases = [alias for alias, values in stored.items() if np.array_equal(values, draws)]
        if not aliases or name in aliases:
            yield f"the file does not keep {name} under another name"
        elif aliases[0] not in said:
            yield f"nothing says that {name} is now {aliases[0]}"


def _shared_noise(fit: aestan.Fit) -> Iterator[str]:
    noise = np.sort(fit.stan_variable("noisy") - fit.stan_variable("gap")[:, 0])
    if repeats := int((np.diff(noise) < 1e-12).sum()):
        yield f"{repeats} draws repeat the noise of another"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", action="extend", metavar="CASE")
    parser.add_argument("--engine", default="auto", choices=("auto", "embedded", "cmdstan"))
    parser.add_argument("--seed", type=int, default=1, help="for cases that name no seeds")
    arguments = parser.parse_args()
    cases = {path.parent.name: path.parent for path in arguments.folder.glob("*/expected.json")}
    names = arguments.only or sorted(cases)
    if not names or set(names) - cases.keys():
        parser.error(f"{arguments.folder} has the cases: {', '.join(sorted(cases)) or 'none'}")
    wrong = []
    for name in names:
        right, runs, misses = judge_case(cases[name], arguments.engine, arguments.seed)
        wrong += [name] * (not right)
        line = f"{'right' if right else 'WRONG'}  {name}: {runs - len(misses)} of {runs} runs"
        print(line, *misses, sep="\n       ", flush=True)
    print(f"{len(names) - len(wrong)} of {len(names)} cases are right.", *wrong)
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
