"""How often the test of `aestan compare` tells plain Stan from plain Stan.

python -m benchmarks.false_alarms cnae --data FOLDER
python -m benchmarks.false_alarms MODEL.stan --data DATA.json
"""

import argparse
import hashlib
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.agreement import agreement_of_draws
from benchmarks import problems
from benchmarks.timing import run_aestan, run_rival


def plain_draws(model: Path, data: Path, seed: int) -> Array:
    """They are kept beside the data, for next time."""
    digest = hashlib.sha256(model.read_bytes() + data.read_bytes()).hexdigest()[:16]
    kept = data.with_name(f"{digest}-{seed}.npy")
    if not kept.exists():
        np.save(kept, run_rival("stan", model, data, seed).draws)
    return np.load(kept, mmap_mode="r")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help=f"a Stan program, or one of {', '.join(problems.NAMES)}")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("out"))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument(
        "--pairs",
        choices=("next", "all", "aestan"),
        default="next",
        help="each seed and the next, all pairs, or each seed of aestan and one run of plain Stan",
    )
    arguments = parser.parse_args()
    data = arguments.work / "false-alarms" / "data.json"
    data.parent.mkdir(parents=True, exist_ok=True)
    if arguments.name in problems.NAMES:
        model = problems.MODEL
        problems.classification(arguments.name, arguments.data).write(data)
    else:
        model = Path(arguments.name)
        data.write_text(arguments.data.read_text() if arguments.data else "{}")
    seeds = range(1, arguments.seeds + 1)
    pairs = {
        "next": pairwise([*seeds, 1]),
        "all": combinations(seeds, 2),
        "aestan": ((seed, 1) for seed in seeds),
    }[arguments.pairs]
    alarms = []
    for first, second in pairs:
        if arguments.pairs == "aestan":
            draws = run_aestan(model, data, first).draws
        else:
            draws = plain_draws(model, data, first)
        found = agreement_of_draws(draws, plain_draws(model, data, second))
        assert found.tails
        alarms.append(not found.agrees)
        print(
            f"seeds {first} and {second}: {'ALARM' if alarms[-1] else 'agree'}; share of the limit "
            f"{found.worst_z.max() / found.threshold:.2f} in moments, "
            f"{(np.abs(found.tails.z) / found.tails.threshold).max():.2f} in tails",
            flush=True,
        )
    print(f"{sum(alarms)} alarms in {len(alarms)} pairs")


if __name__ == "__main__":
    main()
