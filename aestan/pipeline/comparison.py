"""`compare`: is it the same posterior as plain Stan's, and how much faster?"""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aestan.common.arrays import Array, at_most
from aestan.common.progress import Progress
from aestan.common.settings import Settings
from aestan.diagnostics.agreement import Agreement, Tails, agreement_of_draws
from aestan.diagnostics.check import Verdict, check
from aestan.engines.base import STATS, Nuts
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Inits, load_problem, read_program
from aestan.output.labels import labelled
from aestan.output.result import Fit
from aestan.pipeline.earlier import drawn_inits
from aestan.pipeline.fitting import fit
from aestan.pipeline.loading import started
from aestan.pipeline.outputs import outputs
from aestan.pipeline.supervision import FilePath
from aestan.sampling.plan import STAN_WARMUP
from aestan.stan.columns import as_table, select
from aestan.stan.program import OUTPUT_BLOCKS
from aestan.storage.record import Layout

_PLAIN_STREAM = 5000
_ROWS = 5


@dataclass(frozen=True)
class _Side:
    variables: dict[str, Array]
    verdict: Verdict
    seconds: float

    @property
    def ess_per_second(self) -> float:
        return (self.verdict.ess_bulk or math.nan) / self.seconds


class Comparison:
    """The answer of `compare`. In a test, write `assert result.agrees, result`."""

    def __init__(self, result: Fit, own: _Side, plain: _Side) -> None:
        self.fit = result
        self._own, self._plain = own, plain
        self._names, table = as_table(own.variables)
        reference = as_table({name: plain.variables[name] for name in own.variables})[1]
        self._agreement = agreement_of_draws(table, reference)

    @property
    def agrees(self) -> bool:
        """Every mean, SD and tail is within Monte Carlo error, and both runs passed their check."""
        failed = self._own.verdict.failures or self._plain.verdict.failures
        return self._agreement.agrees and not failed

    @property
    def speedup(self) -> float:
        """aestan's minimum bulk ESS per second over plain Stan's, without C++ compile time."""
        return self._own.ess_per_second / self._plain.ess_per_second

    def to_dict(self) -> dict[str, Any]:
        """What `aestan compare --json` prints."""
        found = self._agreement
        return {
            "agrees": self.agrees,
            "speedup": _number(self.speedup),
            "method": self.fit.method,
            "threshold_z": found.threshold,
            "values_compared": len(self._names),
            "values_beyond_threshold": int(found.differs.sum()),
            "worst_means": _worst(self._names, found, found.mean_z),
            "worst_sds": _worst(self._names, found, found.sd_z),
            "worst_tails": _worst_tails(self._names, found.tails) if found.tails else [],
            **{
                name: {
                    "seconds": side.seconds,
                    "min_ess_bulk": side.verdict.ess_bulk,
                    "ess_per_second": _number(side.ess_per_second),
                    "failures": side.verdict.failures,
                }
                for name, side in (("aestan", self._own), ("stan", self._plain))
            },
        }

    def __repr__(self) -> str:
        told = self.to_dict()
        lines = [f"Same posterior?  {self._answer(told)}"]
        if told["speedup"] is not None:
            lines.append(f"How much faster? {self.speedup:.2f} times plain Stan's ESS per second.")
            lines += ["", f"{'':<22}{'seconds':>10}{'min ESS':>10}{'ESS/s':>10}"]
            for label, key in ((f"aestan ({self.fit.method})", "aestan"), ("plain Stan", "stan")):
                seconds, ess, rate, _ = told[key].values()
                lines.append(f"{label:<22}{seconds:>10.1f}{ess:>10.0f}{rate:>10.1f}")
        for title, key in (("Worst means", "worst_means"), ("Worst SDs", "worst_sds")):
            lines += ["", f"{title:<22}{'gap in SD':>10}{'z':>10}{'SD ratio':>10}{'z':>10}"]
            for name, *numbers in (row.values() for row in told[key]):
                cells = "".join("-".rjust(10) if n is None else f"{n:>10.2f}" for n in numbers)
                lines.append(f"{name:<22}{cells}")
        heads = "".join(head.rjust(10) for head in ("tail", "aestan", "Stan", "z", "limit"))
        lines += ["", f"{'Worst tails':<22}{heads}"]
        for name, side, own, plain, z, limit in (row.values() for row in told["worst_tails"]):
            lines.append(f"{name:<22}{side:>10}{own:>10.2%}{plain:>10.2%}{z:>10.2f}{limit:>10.2f}")
        lines += [
            "",
            f"z counts Monte Carlo errors. Chance explains up to {told['threshold_z']:.1f} in a "
            "mean or SD. Tails are shares of draws.",
        ]
        return labelled("\n".join(lines), self.fit._record.layout)

    def _answer(self, told: Mapping[str, Any]) -> str:
        for label, key in (("plain Stan", "stan"), ("aestan", "aestan")):
            if told[key]["failures"]:
                return f"Cannot tell: {label} failed its check. {told[key]['failures'][0]}"
        if self.agrees:
            return (
                f"Yes: all {len(self._names)} means, SDs and tails agree within Monte Carlo error."
            )
        return (
            f"NO: {told['values_beyond_threshold']} of {len(self._names)} values differ in mean, "
            "SD or tails by more than Monte Carlo error."
        )


def compare(model: FilePath, data: DataSource = None, **options: Any) -> Comparison:
    """Run `fit` with these options, then plain Stan on its engine, and compare the parameters."""
    began = time.perf_counter()
    result = fit(model, data, **options)
    inits = drawn_inits(options.get("inits"), result._record.settings.chains)
    if not result.complete:
        raise KeyboardInterrupt
    record = result._record
    seconds = time.perf_counter() - began - record.account.seconds.get("compile", 0)
    own = _Side(record.parameters or record.variables, record.verdict, seconds)
    settings = replace(record.settings, engine=record.account.engine)
    with Progress(options.get("quiet", False)).stage("plain Stan"), at_most(options.get("cores")):
        plain = plain_stan(model, data, settings, inits)
    return Comparison(result, own, plain)


def plain_stan(model: FilePath, data: DataSource, settings: Settings, inits: Inits = None) -> _Side:
    """The user's program under Stan's own warm-up. The seed is shared for its transformed data."""
    began = time.perf_counter()
    problem = load_problem(read_program(model), data, settings, [])
    problem, starts = started(problem, inits, settings.chains, [])
    points, stats = np.zeros((settings.chains, settings.draws, 0)), {}
    if starts.size:
        warmup = STAN_WARMUP if settings.warmup is None else settings.warmup
        nuts = Nuts(
            settings.transitions,
            _PLAIN_STREAM,
            warmup,
            False,
            1.0,
            settings.max_depth,
            settings.adapt_delta,
        )
        chains = problem.model.sample(starts, np.ones(starts.shape), nuts).thinned(settings.thin)
        points, stats = (
            chains.points,
            dict(zip(STATS, np.moveaxis(chains.stats, 2, 0), strict=True)),
        )
        stats["sampler_energy"] = stats["energy"]
    names = [found.name for found in problem.program.declarations("parameters")]
    derived = [found.name for found in problem.program.declarations(*OUTPUT_BLOCKS)][len(names) :]
    # Like the fit, it pays for all outputs. It keeps only those that are compared.
    variables = outputs(problem, Layout(dropped=derived if starts.size else []), points, 0)
    seconds = time.perf_counter() - began - problem.engine.compile_seconds
    parameters = select(variables, names)
    return _Side(variables, check(parameters, {}, stats, settings), seconds)


def _worst(names: list[str], found: Agreement, z: Array) -> list[dict[str, Any]]:
    return [
        {
            "name": names[at],
            "mean_gap": _number(found.mean_gap[at]),
            "mean_z": _number(found.mean_z[at]),
            "sd_ratio": _number(found.sd_ratio[at]),
            "sd_z": _number(found.sd_z[at]),
        }
        for at in np.argsort(-np.abs(z), kind="stable")[:_ROWS]
    ]


def _worst_tails(names: list[str], tails: Tails) -> list[dict[str, Any]]:
    return [
        {
            "name": names[at],
            "tail": str(tails.side[at]),
            "share": float(tails.share[at]),
            "stan_share": float(tails.reference_share[at]),
            "tail_z": float(tails.z[at]),
            "threshold_z": float(tails.threshold[at]),
        }
        for at in np.argsort(-np.abs(tails.z) / tails.threshold, kind="stable")[:_ROWS]
    ]


def _number(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if abs(value) < 1e300 else None
