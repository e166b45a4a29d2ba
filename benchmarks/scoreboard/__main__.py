"""Plain CmdStan's wait over aestan's, with every program counted.

    python -m benchmarks.scoreboard quick      about 25 models, in ten minutes
    python -m benchmarks.scoreboard MODELS/*   each has model.stan, data.json and perhaps inits.json

Plain Stan runs once per model, and is stored in gradients. CmdStan's price for them is timed beside
each run. With --ess, the waits are those to reach that ESS. Compiles count only with --cold.
"""

import argparse
import math
import os
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

from aestan.common.arrays import at_most
from aestan.output.summary import verdict_line
from benchmarks.scoreboard import tiers
from benchmarks.scoreboard.cases import Case
from benchmarks.scoreboard.cmdstan_prices import cmdstan_prices
from benchmarks.scoreboard.nutpie_runs import NutpieRuns, nutpie_runs
from benchmarks.scoreboard.references import STORED, Reference, reference
from benchmarks.scoreboard.runs import Run, fitted

LOST = 0.2  # the most that counts for a fit that is refused, stopped, or fails where Stan passes
_HEAD = (
    "| Model | Parameters | Stan's ESS | CmdStan's seconds | aestan's ESS | Its seconds "
    "| Its gradients | MB | Verdict | Worst z | The wait | ESS per second | Against nutpie |"
)
_RATIOS = {"The wait": "wait", "ESS per second": "rate", "Against nutpie": "over_nutpie"}
_LEGEND = (
    "Seconds are of CPU time. The last three columns are gains, so more is better.\n"
    "¹ Scaled from one chain. ² Plain Stan fails our check.\n"
    "z is the largest gap between the two runs at a stored quantile, in Monte Carlo errors."
)


@dataclass(frozen=True)
class Score:
    wait: float
    rate: float
    over_nutpie: float = math.nan


def score(
    run: Run, plain: Reference, seconds: float, aim: int | None = None, nutpie: float = math.nan
) -> Score:
    """`seconds` are plain Stan's for its default run, and `nutpie` the rival's to reach `aim`."""
    rate = max(run.ess, 1) / run.seconds / (max(plain.ess, 1) / seconds)
    wait = run.seconds
    if aim and run.record:  # plain Stan's warm-up is taken to be half of its run
        seconds *= (1 + aim / max(plain.ess, 1)) / 2
        wait *= max(aim / max(min(run.ess, run.record.verdict.ess_tail or 0), 1), 1)
    gains = seconds / wait, rate, nutpie / wait
    if not run.record or (plain.passes and not run.passes):
        return Score(*(min(gain, LOST) for gain in gains))
    return Score(*gains)


def _row(case: Case, plain: Reference, seconds: float, run: Run, found: Score) -> str:
    marks = "¹" * plain.is_scaled + "²" * (not plain.passes)
    cells = [f"`{case.name}`", f"{case.starts.shape[1]:,}", f"{plain.ess:,.0f}{marks}"]
    cells += [f"{seconds:.3g}", f"{run.ess:,.0f}", f"{run.seconds:.3g}"]
    if record := run.record:
        verdict = verdict_line(record).partition(":")[0].rstrip(".")
        z = plain.worst_z(record.parameters)
        cells += [f"{run.gradients:,}", f"{run.megabytes:,.0f}", verdict, f"{z:.1f}"]
    else:
        cells += ["", "", "Stopped" if run.is_stopped else "Refused", ""]
    gains = found.wait, found.rate, found.over_nutpie
    cells += ["" if math.isnan(gain) else f"{gain:.3g}" for gain in gains]
    return f"| {' | '.join(cells)} |"


def _nutpie_seconds(case: Case, runs: NutpieRuns, aim: int) -> float:
    """It gets the price of the engine's fast mode, where that is lower."""
    return runs.best(aim, min(case.step_seconds(case.starts[0]), case.gradient_seconds()))[1]


def _default_run(case: Case, seed: int, options: argparse.Namespace) -> Run:
    """The cache always keeps the shim, which is built once for each CmdStan."""
    os.environ["AESTAN_CACHE"] = str(cache := options.work.resolve() / "aestan")
    for library in cache.glob("*.library") if options.cold else ():
        library.unlink()
    aim = ["--ess", options.ess] if options.ess else []
    run = fitted(case, seed, options.limit, aim, engine="auto")
    if not options.cold and run.record and "compile" in run.record.account.seconds:
        return fitted(case, seed, options.limit, aim, engine="auto")
    return run


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("models", nargs="+", help=f"folders, or the tiers {' and '.join(tiers.NAMES)}")
    add(
        "--work", type=Path, default=Path("out"), help="for the tiers' models, and CmdStan's builds"
    )
    add("--references", type=Path, default=STORED, help="where plain Stan's runs are kept")
    add("--references-only", action="store_true", help="make those and the builds, and end")
    add("--seed", type=int, nargs="+", default=[1], help="a row for each")
    add("--ess", type=int, help="stop aestan's runs at this ESS")
    add("--limit", type=float, default=900, help="seconds, after which a run is stopped")
    add("--cold", action="store_true", help="time first runs, with their compiles")
    add("--nutpie", action="store_true", help="with --ess: against its better setting too")
    options, scores = parser.parse_args(), []
    if options.nutpie and not options.ess:
        parser.error("--nutpie needs --ess")
    print(_HEAD, "|---" * (_HEAD.count("|") - 1) + "|", sep="\n")
    for case in map(Case, tiers.folders(options.models, options.work)):
        with at_most(1):
            stored, nutpie = (case, options.references, options.limit), math.nan
            plain = reference(*stored)
            if options.nutpie:
                nutpie = _nutpie_seconds(case, nutpie_runs(*stored), options.ess)
        prices = cmdstan_prices(case, options.work)
        seconds = prices.whole_run(plain.gradients) + (prices.compile if options.cold else 0)
        for seed in () if options.references_only else options.seed:
            run = _default_run(case, seed, options)
            scores.append(score(run, plain, seconds, options.ess, nutpie))
            print(_row(case, plain, seconds, run, scores[-1]), flush=True)
    print()
    for title, field in _RATIOS.items():
        if gains := [gain for one in scores if not math.isnan(gain := getattr(one, field))]:
            mean, losses = geometric_mean(gains), sum(gain < 1 for gain in gains)
            print(
                f"{title}: geometric mean {mean:.3g}, worst {min(gains):.3g}; "
                f"{losses} of {len(gains)} are losses."
            )
    print(_LEGEND)


if __name__ == "__main__":
    main()
