"""A run of an inverse problem: its draws so far, and all that more of them depend on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from aestan.common.arrays import Array
from aestan.engines.base import ChainDied
from aestan.engines.cluster import SchedulerLost
from aestan.engines.cluster_versions import WrongWorker
from aestan.inverse.chains import Chain, Kernel
from aestan.inverse.likelihood import Tally
from aestan.inverse.runner import Runner

LOG_LIKELIHOOD = "total_log_likelihood"
_LONGEST_BLOCK = 200  # draws


@dataclass(frozen=True)
class Run:
    """`unknowns` and each of `stats` start with (chain, draw). A rate covers one draw's steps."""

    method: str
    seed: int
    warmup: int
    thin: int
    wanted: int  # draws in each chain
    kernel: Kernel
    chains: list[Chain]
    prior_marks: Array
    tallies: dict[str, Tally]
    notes: list[str]
    unknowns: Array
    stats: dict[str, Array] = field(default_factory=dict)

    @property
    def draws(self) -> int:
        return int(self.unknowns.shape[1])


def extended(run: Run, runner: Runner, keep: Callable[[Run], None]) -> tuple[Run, str]:
    """With the draws that it wants, or as many as every chain had finished, and why it stopped."""
    shape = len(run.chains), run.wanted
    unknowns = np.empty((*shape, run.unknowns.shape[2]))
    stats = {name: np.empty(shape) for name in run.stats}
    unknowns[:, : run.draws] = run.unknowns
    for name, values in run.stats.items():
        stats[name][:, : run.draws] = values
    longest = _LONGEST_BLOCK if runner.workers.is_remote else 1
    try:
        for blocks in runner.blocks(
            run.kernel, run.chains, run.wanted - run.draws, run.thin, longest
        ):
            for chain, block in enumerate(blocks):
                for draw, state in enumerate(block.states, run.draws):
                    unknowns[chain, draw] = run.kernel.decode(state.position)
                    own = {LOG_LIKELIHOOD: state.log_likelihood} | block.rates[draw - run.draws]
                    for name, value in own.items():
                        if name not in stats:
                            stats[name] = np.empty(shape)
                        stats[name][chain, draw] = value
            done = run.draws + len(blocks[0].states)
            run = replace(
                run,
                chains=[block.chain for block in blocks],
                unknowns=unknowns[:, :done],
                stats={name: values[:, :done] for name, values in stats.items()},
            )
            keep(run)
    except (KeyboardInterrupt, ChainDied, SchedulerLost, WrongWorker) as error:
        if not run.draws:
            raise
        return run, str(error)
    return run, ""
