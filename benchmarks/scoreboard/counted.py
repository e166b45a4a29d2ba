"""The `aestan` command, which at its end writes to a file how many gradients it took in all.

python -m benchmarks.scoreboard.counted FILE MECHANISM fit ...

The mechanism is switched off. An empty word names none.
"""

import atexit
import math
import os
import sys
from pathlib import Path
from typing import Any

from aestan.cli.main import main

MECHANISMS = (
    *("shrinkage", "effects", "general", "basis", "spectrum", "axes", "warps", "trained", "plain"),
    *("slices", "rows", "split"),
)


def switch_off(mechanism: str) -> None:
    from aestan.control import turns
    from aestan.learning import planning
    from aestan.sampling import splitting

    for name in ("DURING_BURN_IN", "AFTER_BURN_IN"):
        setattr(turns, name, tuple(one for one in getattr(turns, name) if one.name != mechanism))
    if mechanism == "slices":
        planning._WORTHWHILE = math.inf
    elif mechanism == "rows":
        planning.live_rows = lambda *_: None
    elif mechanism == "split":
        splitting.LEAST_GAIN = math.inf


def count_into(path: Path) -> None:
    """A density without its gradient counts as one too."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, before NumPy loads
    from aestan.engines.base import STEPS
    from aestan.engines.native import Remote

    counts, log_density, sample = list[float](), Remote.log_density, Remote.sample

    def counted_density(native: Remote, points: Any, gradients: bool) -> Any:
        counts.append(len(points))
        return log_density(native, points, gradients)

    def counted_sample(native: Remote, *arguments: Any) -> Any:
        run = sample(native, *arguments)
        counts.append(run.stats[..., STEPS].sum())
        return run

    Remote.log_density, Remote.sample = counted_density, counted_sample  # type: ignore[method-assign,assignment]
    atexit.register(lambda: counts and path.write_text(f"{sum(counts):.0f}"))


if __name__ == "__main__":
    count_into(Path(sys.argv.pop(1)))
    switch_off(sys.argv.pop(1))
    main()
