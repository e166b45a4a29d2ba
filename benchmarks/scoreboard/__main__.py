"""Minimum bulk ESS per CPU second, over plain Stan's.

    python -m benchmarks.scoreboard MODELS/*   each has model.stan, data.json and perhaps inits.json

Plain Stan runs once per model, and is stored in gradients. Their price is timed beside each run.
With --ess, the ratio is of the CPU times to reach that ESS.
"""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import aestan
from aestan.common.arrays import at_most
from aestan.output.summary import verdict_line
from benchmarks.scoreboard.cases import Case
from benchmarks.scoreboard.references import STORED, Reference, reference
from benchmarks.timing import CHAINS, DRAWS, timed_python

_FEW = 100  # effective draws
_HEAD = (
    "| Model | Parameters | Stan's ESS | Its gradients | Its divergences | aestan's ESS "
    "| Gradients in its draws | CPU seconds | Of that, learning | MB | Divergences | Verdict "
    "| Worst z | Times plain Stan |"
)
_LEGEND = (
    "¹ Scaled from one chain. ² An ESS under 100: if it is Stan's, the ratio does not count.\n"
    "³ Plain Stan fails our check.\n"
    "z is the largest gap between the two runs at a stored quantile, in Monte Carlo errors."
)


@dataclass(frozen=True)
class Score:
    cells: list[str]
    ratio: float  # NaN if the run was stopped, or plain Stan's ESS is too low to divide by


def score(case: Case, plain: Reference, seed: int, limit: float, aim: int | None = None) -> Score:
    marks = "¹" * plain.is_scaled + "²" * (plain.own_ess < _FEW) + "³" * (not plain.passes)
    cells = [f"`{case.name}`", f"{case.starts.shape[1]:,}", f"{plain.ess:,.0f} {marks}".strip()]
    cells += [f"{plain.gradients:,}", str(plain.divergences)]
    with TemporaryDirectory() as folder:
        options = ["--engine", "embedded", "--cores", 1, "--seed", seed, "--quiet"]
        options += ["--output", output := Path(folder, "fit.nc")]
        options += ["--inits", case.inits] * bool(case.inits) + ["--ess", aim] * bool(aim)
        try:
            command = "-m", "aestan", "fit", *case.inputs, *options
            _, megabytes, seconds = timed_python(*command, allowed=(0, 3), limit=limit)
        except TimeoutError:
            return Score([*cells, *[""] * 6, f"stopped after {limit:.0f} s", "", ""], math.nan)
        record = aestan.load(output)._record
    with at_most(1):
        plain_seconds = plain.gradients * case.step_seconds(case.starts[0])
        plain_seconds += CHAINS * DRAWS * case.output_seconds(case.starts[0])
    ess, steps = record.verdict.ess_bulk or 0, record.stats["n_steps"].sum() * record.plan.thin
    ratio = ess / seconds / (plain.ess / plain_seconds)
    if aim:  # Stan's warm-up is taken to be half of its run
        ratio = plain_seconds * (1 + aim / plain.ess) / 2 / seconds * min(ess / aim, 1)
    cells += [f"{ess:,.0f}" + " ²" * (ess < _FEW), f"{steps:,}"]
    stages = record.account.seconds
    learning = (stages.get("pre-sample", 0) + stages.get("train", 0)) / sum(stages.values())
    cells += [f"{seconds:.0f}", f"{learning:.0%}", f"{megabytes:,.0f}"]
    cells += [str(record.verdict.divergences), verdict_line(record).partition(":")[0].rstrip(".")]
    cells += [f"{plain.worst_z(record.parameters):.1f}", f"{ratio:.3g}"]
    return Score(cells, ratio if plain.own_ess >= _FEW else math.nan)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("folders", nargs="+", type=Path)
    add("--references", type=Path, default=STORED, help="where plain Stan's runs are kept")
    add("--references-only", action="store_true", help="make those that are missing, and end")
    add("--seed", type=int, nargs="+", default=[1], help="a row for each")
    add("--ess", type=int, help="stop aestan's runs at this ESS")
    add("--limit", type=float, default=900, help="seconds, after which a run is stopped")
    options, ratios = parser.parse_args(), []
    print(_HEAD, "|---" * (_HEAD.count("|") - 1) + "|", sep="\n")
    for case in map(Case, options.folders):
        with at_most(1):
            plain = reference(case, options.references, options.limit)
        for seed in () if options.references_only else options.seed:
            found = score(case, plain, seed, options.limit, options.ess)
            print(f"| {' | '.join(found.cells)} |", flush=True)
            ratios.append(found.ratio)
    if ended := [ratio for ratio in ratios if ratio > 0]:
        mean, count = geometric_mean(ended), f"{len(ended)} of {len(ratios)}"
        print(f"\nOf the {count} that count: geometric mean {mean:.3g}, worst {min(ended):.3g}.")
        print(_LEGEND)


if __name__ == "__main__":
    main()
