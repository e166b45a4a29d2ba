"""A first fit on CmdStan, compile included, against a first run of plain CmdStanPy.

python -m benchmarks.cold FOLDER/trend FOLDER/mixed    each has model.stan and data.json

Run it with CMDSTAN set, and nothing else running.
"""

import argparse
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import Timed, run_aestan, timed_python

_PLAIN = """
import sys, cmdstanpy, numpy
model, data, output = sys.argv[1:]
numpy.save(output, cmdstanpy.CmdStanModel(stan_file=model).sample(data, seed=1).draws())
"""
_SAMPLER_COLUMNS = 7


def plain_run(model: Path, data: Path, parameters: int) -> Timed:
    output = data.with_name("plain.npy")
    seconds, megabytes, cpu = timed_python("-c", _PLAIN, model, data, output)
    draws = np.load(output).swapaxes(0, 1)[..., _SAMPLER_COLUMNS : _SAMPLER_COLUMNS + parameters]
    return Timed(draws, seconds, megabytes, cpu_seconds=cpu)


def row(folder: Path, work: Path) -> list[str]:
    model, data = (Path(shutil.copy(folder / name, work)) for name in ("model.stan", "data.json"))
    os.environ["AESTAN_CACHE"] = str(cache := work / "cache")
    cold, warm = (run_aestan(model, data, seed, "--engine", "cmdstan") for seed in (1, 2))
    programs = sum(path.is_file() and os.access(path, os.X_OK) for path in cache.iterdir())
    plain = plain_run(model, data, cold.draws.shape[2])
    shown = (
        f"{run.seconds:.0f}, {run.cpu_seconds:.0f}, {run.ess:.0f}{' (failed)' * (not run.passed)}"
        for run in (plain, cold, warm)
    )
    return [folder.name, *shown, str(programs)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folders", nargs="+", type=Path)
    folders = parser.parse_args().folders
    print("| model | CmdStanPy: seconds, CPU seconds, ESS | first fit | second fit | programs |")
    print("|---" * 5 + "|")
    for folder in folders:
        with tempfile.TemporaryDirectory() as work:
            print("| " + " | ".join(row(folder, Path(work))) + " |", flush=True)


if __name__ == "__main__":
    main()
