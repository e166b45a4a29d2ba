"""What the rewrites that guard a program's meaning cost, in CPU time.

python -m benchmarks.conformance.price NAME.stan ...

The data of NAME.stan are NAME.data.json.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from aestan.engines.base import NativeError
from aestan.engines.payload import Payload
from aestan.engines.stanli_model import Native, compiled
from aestan.stan import portable
from aestan.stan.program import Program
from aestan.stan.source import read_source
from benchmarks.clock import cpu_seconds

_ROUNDS, _POINTS = 10, 4


def prices(path: Path) -> np.ndarray:
    """Seconds for a load and for a gradient, without the guards and with them."""
    members = path.with_suffix(".data.json").read_bytes().strip()[1:-1].strip()
    data = Payload(path.name, (members,))
    loads, models = [], []
    for rewrites in (portable.SUBSTITUTES, portable.REWRITES):
        compiled.cache_clear()
        with patch.object(portable, "REWRITES", rewrites):
            began = cpu_seconds()
            models.append(Native(Program(read_source(path)), data, 1))
            loads.append(cpu_seconds() - began)
    points = np.random.default_rng(1).uniform(-0.5, 0.5, (_POINTS, models[0].dimension))
    # In turns, so that both see the same machine.
    rounds = [
        [_seconds(partial(model.log_density, points, True)) for model in models]
        for _ in range(_ROUNDS)
    ]
    return np.array([loads, np.min(rounds, axis=0) / _POINTS])


def _seconds(work: Callable[[], object]) -> float:
    began = cpu_seconds()
    work()
    return cpu_seconds() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", type=Path, nargs="+")
    ratios = []
    for path in parser.parse_args().programs:
        try:
            load, gradient = found = prices(path)
        except NativeError as error:
            print(f"{path.stem}: {error}")
            continue
        ratios.append(found[:, 1] / found[:, 0])
        print(
            f"{path.stem:32} load {load[0] * 1e3:.0f} -> {load[1] * 1e3:.0f} ms, "
            f"gradient {gradient[0] * 1e6:.1f} -> {gradient[1] * 1e6:.1f} µs",
            flush=True,
        )
    for name, column in zip(("load", "gradient"), np.transpose(ratios), strict=True):
        print(f"{name}: median ratio {np.median(column):.2f}, highest {column.max():.2f}")


if __name__ == "__main__":
    main()
