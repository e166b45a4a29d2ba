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
from aestan.storage.record import Record
from benchmarks.scoreboard import counted
from benchmarks.scoreboard.cases import Case
from benchmarks.scoreboard.nutpie_runs import NutpieRuns, nutpie_runs
from benchmarks.scoreboard.references import STORED, Reference, reference
from benchmarks.timing import CHAINS, DRAWS, timed_python

_FEW = 100  # effective draws
_HEAD = (
    "| Model | Parameters | Stan's ESS | Its gradients | Its divergences | aestan's ESS "
    "| All its gradients | CPU seconds | Of that, learning | MB | Divergences | Verdict "
    "| Worst z | Times plain Stan | In gradients | Times nutpie |"
)
_RATIOS = {
    "Times plain Stan": "ratio",
    "In gradients": "in_gradients",
    "Times nutpie": "over_nutpie",
}
_LEGEND = (
    "¹ Scaled from one chain. ² An ESS under 100: if it is Stan's, the ratio does not count.\n"
    "³ Plain Stan fails our check.\n"
    "z is the largest gap between the two runs at a stored quantile, in Monte Carlo errors."
)


@dataclass(frozen=True)
class Score:
    cells: list[str]
    ratio: float  # NaN if the run was stopped, or plain Stan's ESS is too low to divide by
    in_gradients: float = math.nan
    over_nutpie: float = math.nan


@dataclass(frozen=True)
class Run:
    record: Record
    seconds: float  # of CPU
    megabytes: float
    gradients: int


def fitted(case: Case, seed: int, limit: float, aim: int | None) -> Run:
    """Raises TimeoutError."""
    with TemporaryDirectory() as folder:
        output, count = Path(folder, "fit.nc"), Path(folder, "gradients")
        options = ["--engine", "embedded", "--cores", 1, "--seed", seed, "--quiet"]
        options += ["--inits", case.inits] * bool(case.inits) + ["--ess", aim] * bool(aim)
        command = "-m", counted.__name__, count, "fit", *case.inputs, "--output", output, *options
        _, megabytes, seconds = timed_python(*command, allowed=(0, 3), limit=limit)
        return Run(aestan.load(output)._record, seconds, megabytes, int(count.read_text()))


def score(
    case: Case,
    plain: Reference,
    seed: int,
    limit: float,
    aim: int | None = None,
    nutpie: NutpieRuns | None = None,
) -> Score:
    marks = "¹" * plain.is_scaled + "²" * (plain.own_ess < _FEW) + "³" * (not plain.passes)
    cells = [f"`{case.name}`", f"{case.starts.shape[1]:,}", f"{plain.ess:,.0f} {marks}".strip()]
    cells += [f"{plain.gradients:,}", str(plain.divergences)]
    try:
        run = fitted(case, seed, limit, aim)
    except TimeoutError:
        return Score([*cells, *[""] * 6, f"stopped after {limit:.0f} s", *[""] * 4], math.nan)
    record, stages = run.record, run.record.account.seconds
    ess = record.verdict.ess_bulk or 0
    learning = (stages.get("pre-sample", 0) + stages.get("train", 0)) / sum(stages.values())
    cells += [f"{ess:,.0f}" + " ²" * (ess < _FEW), f"{run.gradients:,}"]
    cells += [f"{run.seconds:.0f}", f"{learning:.0%}", f"{run.megabytes:,.0f}"]
    cells += [str(record.verdict.divergences), verdict_line(record).partition(":")[0].rstrip(".")]
    with at_most(1):
        step = case.step_seconds(start := case.starts[0])
        plain_seconds = plain.gradients * step + CHAINS * DRAWS * case.output_seconds(start)
    runs = ess / plain.ess  # of plain Stan, that give as much
    if aim:  # its warm-up is taken to be half of its run
        reached = min(ess / aim, (record.verdict.ess_tail or 0) / aim, 1)
        runs = (1 + aim / plain.ess) / 2 * reached
    ratio, in_gradients = runs * plain_seconds / run.seconds, runs * plain.gradients / run.gradients
    cells += [f"{plain.worst_z(record.parameters):.1f}", f"{ratio:.3g}", f"{in_gradients:.3g}"]
    over_nutpie, rival = math.nan, ""
    if nutpie and aim:
        with at_most(1):
            setting, seconds, is_bound = nutpie.best(aim, min(step, case.gradient_seconds(start)))
        over_nutpie = seconds / run.seconds * reached
        rival = f"over {over_nutpie:.3g}" if is_bound else f"{over_nutpie:.3g}, {setting}"
    is_counted = plain.own_ess >= _FEW
    ratios = (ratio, in_gradients) if is_counted else (math.nan, math.nan)
    return Score([*cells, rival], *ratios, over_nutpie)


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
    add("--nutpie", action="store_true", help="with --ess: against its better setting too")
    options, scores = parser.parse_args(), []
    if options.nutpie and not options.ess:
        parser.error("--nutpie needs --ess")
    print(_HEAD, "|---" * (_HEAD.count("|") - 1) + "|", sep="\n")
    for case in map(Case, options.folders):
        with at_most(1):
            stored = case, options.references, options.limit
            plain, nutpie = reference(*stored), nutpie_runs(*stored) if options.nutpie else None
        for seed in () if options.references_only else options.seed:
            scores.append(score(case, plain, seed, options.limit, options.ess, nutpie))
            print(f"| {' | '.join(scores[-1].cells)} |", flush=True)
    print()
    for title, field in _RATIOS.items():
        if ended := [ratio for one in scores if (ratio := getattr(one, field)) > 0]:
            mean, count = geometric_mean(ended), f"{len(ended)} of {len(scores)} count"
            print(f"{title}: geometric mean {mean:.3g}, worst {min(ended):.3g}; {count}.")
    print(_LEGEND)


if __name__ == "__main__":
    main()
