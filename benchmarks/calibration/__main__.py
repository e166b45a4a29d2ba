"""Is `auto` ever wrong in silence where plain Stan is right or warns?

python -m benchmarks.calibration
"""

import argparse
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue

from benchmarks.calibration.catalogue import CYCLE, FAMILIES, generate, named
from benchmarks.calibration.pooling import pooled
from benchmarks.calibration.runs import (
    FLAGGED,
    NOT_RUN,
    RIGHT,
    THIS_CHECKOUT,
    UNFINISHED,
    WRONG,
    Outcome,
    Runner,
)


@dataclass(frozen=True)
class Result:
    number: int
    own: Outcome
    stan: Outcome

    @property
    def offends(self) -> bool:
        return self.own.verdict == WRONG and self.stan.verdict != WRONG

    def __str__(self) -> str:
        title = f"{self.number} {': '.join(named(self.number))}"
        return f"{title}\n    aestan {self.own}\n    Stan   {self.stan}"


def run_all(numbers: list[int], arguments: argparse.Namespace) -> Iterator[Result]:
    runners = [
        Runner(arguments.work, arguments.checkout, arguments.limit) for _ in range(arguments.jobs)
    ]
    idle = SimpleQueue[Runner]()
    for runner in runners:
        idle.put(runner)
    # An older checkout has no such keyword.
    chosen = {"method": arguments.method, "ess": arguments.ess, "split": arguments.split}
    options = {name: value for name, value in chosen.items() if value}

    def run(number: int) -> Result:
        problem, runner = generate(number), idle.get()
        try:
            own = runner.aestan(problem, number, **options)
            if arguments.alone and own.verdict != WRONG:
                return Result(number, own, Outcome([], NOT_RUN, 0))
            return Result(number, own, runner.stan(problem, number))
        finally:
            idle.put(runner)

    try:
        with ThreadPoolExecutor(arguments.jobs) as pool:
            yield from pool.map(run, numbers)
    finally:
        for runner in runners:
            runner.close()


def more_often_wrong(results: list[Result]) -> str:
    """Say whether aestan is wrong in silence on more of these problems than plain Stan is.

    The answer is unknown if it depends on runs of plain Stan that were skipped or unfinished.
    """
    excess = sum((r.own.verdict == WRONG) - (r.stan.verdict == WRONG) for r in results)
    missing = sum(r.stan.verdict in (NOT_RUN, UNFINISHED) for r in results)
    if excess <= 0:
        return "no"
    return "yes" if excess > missing else "unknown"


def by_family(results: list[Result]) -> dict[str, list[Result]]:
    """Group the results, and leave out the families that have none."""
    groups = {name: [r for r in results if named(r.number)[0] == name] for name in FAMILIES}
    return {name: rows for name, rows in groups.items() if rows}


def exit_status(results: list[Result], pooled_test_failed: bool) -> int:
    """Return 3 if aestan is wrong more often than plain Stan in a family, or 1 for other faults."""
    if any(more_often_wrong(rows) == "yes" for rows in by_family(results).values()):
        return 3
    return int(pooled_test_failed or any(r.offends or r.own.verdict == UNFINISHED for r in results))


def table(results: list[Result]) -> Iterator[str]:
    verdicts = RIGHT, FLAGGED, WRONG
    yield (
        f"{'':<20}{'aestan':^27}{'plain Stan':^27}{'only aestan':>12}{'aestan wrong':>14}"
        f"{'CPU seconds':>18}"
    )
    yield (
        f"{'family':<11}{'problems':>9}{'    right  flagged    wrong' * 2}{'wrong':>12}"
        f"{'more often':>14}{'aestan':>9}{'Stan':>9}"
    )
    for family, rows in (by_family(results) | {"all": results}).items():
        counts = [sum(r.own.verdict == v for r in rows) for v in verdicts]
        counts += [sum(r.stan.verdict == v for r in rows) for v in verdicts]
        cells = "".join(f"{count:>9}" for count in (len(rows), *counts))
        compared = f"{sum(r.offends for r in rows):>12}{more_often_wrong(rows):>14}"
        own, stan = sum(r.own.seconds for r in rows), sum(r.stan.seconds for r in rows)
        yield f"{family:<11}{cells}{compared}{own:>9.0f}{stan:>9.0f}"


def lists(results: list[Result]) -> Iterator[str]:
    groups = {
        "Out of time, and in no column above": lambda r: UNFINISHED in (r.own.how, r.stan.how),
        "aestan ended in an error": lambda r: r.own.how in ("error", "crash"),
        "Only aestan flagged": lambda r: (r.own.verdict, r.stan.verdict) == (FLAGGED, RIGHT),
        "Plain Stan wrong in silence": lambda r: r.stan.verdict == WRONG,
        "aestan wrong in silence where plain Stan is right or warns": lambda r: r.offends,
    }
    for title, belongs in groups.items():
        numbers = [str(r.number) for r in results if belongs(r)]
        yield f"{title}: {len(numbers)}" + f" ({' '.join(numbers)})" * bool(numbers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", type=int, default=CYCLE, help="how many, counting from 1")
    add("--only", type=int, nargs="+", metavar="NUMBER", help="run these problems alone")
    add("--family", choices=FAMILIES, nargs="+", default=FAMILIES, help="run these families alone")
    add("--write", type=Path, metavar="FOLDER", help="write the problems out, and run nothing")
    add("--checkout", type=Path, default=THIS_CHECKOUT, help="the folder that holds aestan/")
    add("--method", default="auto", help="as for aestan fit")
    add("--ess", type=int, help="stop aestan's runs at this ESS")
    add("--split", action="store_true", help="use split HMC even where its trial shows no gain")
    add("--alone", action="store_true", help="run plain Stan only where aestan is wrong")
    add(
        "--work",
        type=Path,
        default=Path("out/calibration"),
        help="for draws; plain Stan's are used again",
    )
    add("--jobs", type=int, default=1, help="problems at a time")
    add("--limit", type=float, default=120, help="CPU seconds per run")
    add("--verbose", action="store_true", help="print every problem")
    arguments = parser.parse_args()
    numbers = arguments.only or range(1, arguments.problems + 1)
    numbers = [n for n in numbers if named(n)[0] in arguments.family]
    if arguments.write:
        for number in numbers:
            generate(number).write(arguments.write / str(number))
        return
    results = []
    for result in run_all(numbers, arguments):
        results.append(result)
        if arguments.only or arguments.verbose or result.own.verdict == WRONG:
            print(result, flush=True)
    print("", *table(results), sep="\n")
    print("", *lists(results), sep="\n")
    passes = [(named(r.number)[0], r.own) for r in results if r.own.verdict == RIGHT]
    tails = pooled((family, outcome.tails) for family, outcome in passes)
    moments = pooled((family, outcome.moments) for family, outcome in passes)
    short, off = [one for one in tails if one.is_short], [one for one in moments if one.is_off]
    print("", f"Pooled tails with too few draws: {len(short)} of {len(tails)}", *short, sep="\n")
    print("The emptiest, against the right count:", *tails[:3], sep="\n")
    print("", f"Pooled means and SDs that are off: {len(off)} of {len(moments)}", *off, sep="\n")
    print("The farthest, in SDs:", *sorted(moments, key=lambda one: -abs(one.bias))[:3], sep="\n")
    sys.exit(exit_status(results, pooled_test_failed=bool(short or off)))


if __name__ == "__main__":
    main()
