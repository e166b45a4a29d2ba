"""Plain Stan's default run on a case, made once and stored as counts, which no machine changes."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.check import check
from aestan.diagnostics.convergence import ess_mean
from aestan.engines.base import STATS, STEPS, Chains, Nuts
from aestan.stan.columns import as_table, as_variables, select
from benchmarks.clock import cpu_seconds
from benchmarks.scoreboard.cases import Case
from benchmarks.timing import CHAINS, DRAWS, REFERENCE_SEED, WARMUP

STORED = Path(__file__).with_name("references")
SHARES = (0.05, 0.5, 0.95)

_ONE_CHAIN_SECONDS = 300  # of a whole run
_BLOCK, _QUANTILED = 100, 24
_CHAIN_STREAMS = 1000


@dataclass(frozen=True)
class Reference:
    """Gradients and ESS are scaled to the default run, from the chains and draws that ran."""

    fingerprint: str
    chains: int
    draws: int
    gradients: int
    ess: float
    rhat: float
    divergences: int
    passes: bool
    quantiles: dict[str, list[float]]  # at SHARES, and then the ESS of each

    @property
    def is_scaled(self) -> bool:
        return self.chains * self.draws < CHAINS * DRAWS

    @property
    def own_ess(self) -> float:
        return self.ess * self.chains * self.draws / (CHAINS * DRAWS)

    def worst_z(self, parameters: dict[str, Array]) -> float:
        """The largest gap in the share of draws below a quantile, in Monte Carlo errors."""
        names, table = as_table(parameters)
        stored, shares = np.array(list(self.quantiles.values())), np.array(SHARES)
        columns = table[..., [names.index(name) for name in self.quantiles], None]
        below = (columns <= stored[:, : len(SHARES)]).reshape(*table.shape[:2], -1) * 1.0
        own_ess = np.nan_to_num(ess_mean(below), nan=below[..., 0].size).reshape(len(stored), -1)
        error = np.sqrt(shares * (1 - shares) * (1 / own_ess + 1 / stored[:, len(SHARES) :]))
        return float(np.abs((below.mean(axis=(0, 1)).reshape(error.shape) - shares) / error).max())


def reference(case: Case, folder: Path, limit: float) -> Reference:
    path = folder / f"{case.name}.json"
    if stored := case.stored_in(path):
        return Reference(**stored)
    found = _run(case, limit)
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(asdict(found)) + "\n")
    return found


def _run(case: Case, limit: float) -> Reference:
    began = cpu_seconds()
    runs = [_chain(case, 0, began + limit)]
    if CHAINS * (cpu_seconds() - began) < min(_ONE_CHAIN_SECONDS, limit):
        runs += [_chain(case, chain, np.inf) for chain in range(1, CHAINS)]
    run = Chains.joined(runs)
    points, stats = run.points[:, WARMUP:], run.stats[:, WARMUP:]
    (chains, draws), problem = points.shape[:2], case.problem
    names = [found.name for found in problem.program.declarations("parameters")]
    parts = [_parameters(case, part, names) for part in np.split(points, draws // _BLOCK, axis=1)]
    parameters = {name: np.concatenate([part[name] for part in parts], 1) for name in parts[0]}
    named = dict(zip(STATS, np.moveaxis(stats, 2, 0), strict=True))
    verdict = check(parameters, {}, named, Settings(REFERENCE_SEED, chains=chains))
    steps = run.stats[:, :WARMUP, STEPS].sum(axis=1).mean() + DRAWS * stats[..., STEPS].mean()
    return Reference(
        case.fingerprint,
        chains,
        draws,
        round(CHAINS * steps),
        round((verdict.ess_bulk or 0) * CHAINS * DRAWS / (chains * draws), 1),
        round(verdict.rhat or np.inf, 3),
        verdict.divergences,
        not verdict.failures,
        _quantiles(parameters),
    )


def _chain(case: Case, chain: int, deadline: float) -> Chains:
    """With its warm-up. After the deadline, it ends with the block of draws that is under way."""
    model, start, stream = (
        case.problem.model,
        case.starts[chain, None],
        _CHAIN_STREAMS * (chain + 1),
    )
    first = model.sample(start, np.ones(start.shape), Nuts(_BLOCK, stream, WARMUP, True))
    blocks = [first]
    while len(blocks) * _BLOCK < DRAWS and cpu_seconds() < deadline:
        nuts = Nuts(_BLOCK, stream + len(blocks), step_size=float(first.step_size[0]))
        blocks.append(model.sample(blocks[-1].points[:, -1], first.inv_metric, nuts))
    points, stats = ([getattr(block, part) for block in blocks] for part in ("points", "stats"))
    return Chains(np.hstack(points), np.hstack(stats), first.step_size, first.inv_metric)


def _parameters(case: Case, points: Array, names: list[str]) -> dict[str, Array]:
    columns, values = case.problem.model.outputs(np.concatenate(points), 0)
    found = select(as_variables(columns, values.reshape(*points.shape[:2], -1)), names)
    return {name: values.copy() for name, values in found.items()}


def _quantiles(parameters: dict[str, Array]) -> dict[str, list[float]]:
    """Of the shortest variables, which hold what people report."""
    names, table = as_table(dict(sorted(parameters.items(), key=lambda item: item[1].size)))
    found = {}
    for column in np.flatnonzero(np.ptp(table, axis=(0, 1)) > 1e-12)[:_QUANTILED]:
        quantiles = np.quantile(table[..., column], SHARES)
        ess = ess_mean((table[..., column, None] <= quantiles) * 1.0)
        found[names[column]] = [float(f"{q:.6g}") for q in quantiles] + ess.round().tolist()
    return found
