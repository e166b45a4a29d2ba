"""The default fit beside others on the same engine, seed by seed.

    python -m benchmarks.scoreboard.beside quick troubled --stan
    python -m benchmarks.scoreboard.beside quick --checkout OLDER NEWER
    python -m benchmarks.scoreboard.beside quick --without general split

Each run is kept in --work, so delete the default's there after a change. The status is 1 if a bound
is broken.
"""

import argparse
import json
import statistics
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from benchmarks.scoreboard import counted, tiers
from benchmarks.scoreboard.cases import Case
from benchmarks.scoreboard.runs import fitted

_MOST_LOST = 1 / 3  # against the better checkout
_LEAST_GAIN = 1.3  # of a mechanism, on some model
_UNUSABLE = 5  # times the limit: the wait that is counted for a fit that fails, or is stopped


@dataclass(frozen=True)
class Outcome:
    seconds: float
    ess: float
    passes: bool
    is_stopped: bool

    def __str__(self) -> str:
        if self.is_stopped:
            return f"over {self.seconds:.1f}"
        return f"{self.seconds:.1f}" + ("" if self.passes else " failed")


@dataclass(frozen=True)
class Bench:
    work: Path
    seeds: list[int]
    limit: float

    def outcome(self, label: str, case: Case, seed: int, limit: float, **how: Any) -> Outcome:
        path = self.work / "runs" / label / f"{case.name}-{seed}.json"
        if path.exists():
            kept = Outcome(**json.loads(path.read_text()))
            if not kept.is_stopped or kept.seconds >= limit:
                return kept
        run = fitted(case, seed, limit, **how)
        found = Outcome(run.seconds, run.ess, run.passes, run.is_stopped)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(found)))
        return found

    def medians(self, label: str, case: Case, **how: Any) -> tuple[float, float]:
        """Return the wait for draws that pass, and their ESS per second."""
        runs = [self.outcome(label, case, seed, self.limit, **how) for seed in self.seeds]
        waits = [run.seconds if run.passes else _UNUSABLE * self.limit for run in runs]
        rates = [max(run.ess, 1) / run.seconds for run in runs]
        return statistics.median(waits), statistics.median(rates)


def beside_stan(bench: Bench, cases: list[Case]) -> Iterator[str]:
    """Print both CPU times, and yield each fit that breaks its bound."""
    print("| Model | aestan | `--method stan` |\n|---|---|---|")
    for case in cases:
        pairs = []
        for seed in bench.seeds:
            own = bench.outcome("default", case, seed, bench.limit)
            # Once plain Stan has taken this long, a fit that passed is within its bound.
            limit = own.seconds / 1.5 if own.passes else bench.limit
            plain = bench.outcome("stan", case, seed, limit, options=("--method", "stan"))
            pairs.append((own, plain))
            if plain.passes:
                holds = own.passes and own.seconds <= 1.5 * plain.seconds + 2
            else:
                holds = own.passes or (not own.is_stopped and own.seconds <= 2 * plain.seconds + 10)
            if not holds:
                yield f"{case.name}, seed {seed}: {own} against {plain}"
        cells = (", ".join(map(str, side)) for side in zip(*pairs, strict=True))
        print(f"| `{case.name}` | {' | '.join(cells)} |", flush=True)


def beside_checkouts(bench: Bench, cases: list[Case], checkouts: list[Path]) -> Iterator[str]:
    """Print the gains over the better checkout on each model, and yield the large losses."""
    print("| Model | CPU seconds | Gain in the wait | In ESS per second |\n|---|---|---|---|")
    gains = []
    for case in cases:
        wait, rate = bench.medians("default", case)
        others = [bench.medians(one.name, case, checkout=one) for one in checkouts]
        gains.append([(other[0] / wait, rate / other[1]) for other in others])
        least = [min(column) for column in zip(*gains[-1], strict=True)]
        print(f"| `{case.name}` | {wait:.1f} | {least[0]:.2f} | {least[1]:.2f} |", flush=True)
        if least[0] < 1 - _MOST_LOST:
            yield f"{case.name} keeps only {least[0]:.2f} of the better checkout's speed"
    for checkout, own in zip(checkouts, zip(*gains, strict=True), strict=True):
        in_wait, in_rate = map(statistics.geometric_mean, zip(*own, strict=True))
        print(
            f"\nOver {checkout.name}: {in_wait:.2f} in the wait, {in_rate:.2f} in ESS per second."
        )
        if in_wait < 1:
            yield f"The geometric mean is below that of {checkout.name}"


def ablations(bench: Bench, cases: list[Case], mechanisms: list[str]) -> Iterator[str]:
    """Print what each mechanism gains, up to the first model that shows it to earn its place."""
    print("| Mechanism | Model | Gain in the wait | In ESS per second |\n|---|---|---|---|")
    for name in mechanisms:
        for case in cases:
            wait, rate = bench.medians("default", case)
            other_wait, other_rate = bench.medians(f"without-{name}", case, without=name)
            gains = other_wait / wait, rate / other_rate
            print(f"| {name} | `{case.name}` | {gains[0]:.2f} | {gains[1]:.2f} |", flush=True)
            if max(gains) >= _LEAST_GAIN:
                break
        else:
            yield f"{name} gains under {_LEAST_GAIN} times on every model"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("models", nargs="+", help=f"folders, or the tiers {' and '.join(tiers.NAMES)}")
    add("--stan", action="store_true", help="beside --method stan")
    add("--checkout", nargs="+", type=Path, default=[], help="beside other checkouts of aestan")
    add("--without", nargs="+", choices=counted.MECHANISMS, default=[], help="each in turn")
    add("--seed", type=int, nargs="+", default=[1, 2, 3])
    add("--limit", type=float, default=90, help="seconds, after which a run is stopped")
    add("--work", type=Path, default=Path("out"), help="for the tiers' models, and the runs")
    options = parser.parse_args()
    bench = Bench(options.work, options.seed, options.limit)
    cases, broken = list(map(Case, tiers.folders(options.models, options.work))), list[str]()
    if options.stan:
        broken += beside_stan(bench, cases)
    if options.checkout:
        broken += beside_checkouts(bench, cases, options.checkout)
    if options.without:
        broken += ablations(bench, cases, options.without)
    print("", *broken, sep="\n")
    raise SystemExit(bool(broken))


if __name__ == "__main__":
    main()
