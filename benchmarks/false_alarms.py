"""How often the test of `aestan compare` tells plain Stan from plain Stan.

python -m benchmarks.false_alarms cnae --data FOLDER
"""

import argparse
from itertools import combinations, pairwise
from pathlib import Path

from aestan.diagnostics.agreement import agreement, moments
from benchmarks import problems
from benchmarks.timing import run_rival


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=problems.NAMES)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("out"))
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    data = arguments.work / "false-alarms" / "data.json"
    problems.classification(arguments.name, arguments.data).write(data)
    seeds = range(1, arguments.seeds + 1)
    runs = [moments(run_rival("stan", problems.MODEL, data, seed).draws) for seed in seeds]
    for label, pairs in (
        ("each seed and the next", pairwise([*runs, runs[0]])),
        ("all pairs", combinations(runs, 2)),
    ):
        found = [agreement(first, second) for first, second in pairs]
        print(
            f"{label}: {sum(not one.agrees for one in found)} false alarms in {len(found)}; "
            f"largest z {max(one.worst_z.max() for one in found):.2f}, "
            f"threshold {found[0].threshold:.2f}"
        )


if __name__ == "__main__":
    main()
