"""`compare`: is it the same posterior as plain Stan's, and how much faster?"""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array, at_most
from aestan.common.errors import InputError
from aestan.common.progress import Progress
from aestan.common.settings import USUAL_DRAWS, Settings, kept_draws
from aestan.common.wording import reworded, rewords_errors
from aestan.diagnostics.agreement import Agreement, Tails, agreement_of_draws
from aestan.diagnostics.check import Verdict, check
from aestan.engines.base import Nuts
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Inits, Problem, load_problem, read_program
from aestan.output.labels import labelled
from aestan.output.result import Fit
from aestan.pipeline.earlier import drawn_inits
from aestan.pipeline.fitting import fit
from aestan.pipeline.outputs import outputs
from aestan.pipeline.supervision import FilePath, surroundings
from aestan.pipeline.switching import started
from aestan.sampling.draws import Drawer
from aestan.sampling.plan import STAN_WARMUP, Plan
from aestan.sampling.target import Target
from aestan.sampling.walk import Walk
from aestan.stan.columns import as_table, select
from aestan.stan.program import OUTPUT_BLOCKS
from aestan.storage.files import write_or_rescue
from aestan.storage.netcdf import to_bytes
from aestan.storage.record import Layout, Record, State

_PLAIN = Plan("stan", "as asked", reduced=False, stan_adapts=True)
_PLAIN_STREAM = 5000
_ROWS = 5
_LEAST_ESS = 50  # below this an ESS tells how far apart the chains are, and not how fast they move


@dataclass(frozen=True)
class _Side:
    record: Record
    seconds: float

    @property
    def verdict(self) -> Verdict:
        return self.record.verdict

    @property
    def variables(self) -> dict[str, Array]:
        return self.record.parameters or self.record.variables

    @property
    def ess_per_second(self) -> float:
        ess = self.verdict.ess_bulk or 0
        return ess / self.seconds if ess >= _LEAST_ESS else math.nan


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
        """aestan's minimum bulk ESS per second over plain Stan's, without C++ compile time.

        NaN if either ESS is too small to be measured.
        """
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
                    "failures": list(map(reworded, side.verdict.failures)),
                }
                for name, side in (("aestan", self._own), ("stan", self._plain))
            },
        }

    def __repr__(self) -> str:
        told = self.to_dict()
        lines = [f"Same posterior?  {self._answer(told)}"]
        if self.fit._record.account.dimension:
            lines.append(f"How much faster? {self._speed()}")
            lines += ["", f"{'':<22}{'seconds':>10}{'min ESS':>10}{'ESS/s':>10}"]
            for label, key in ((f"aestan ({self.fit.method})", "aestan"), ("plain Stan", "stan")):
                seconds, ess, rate, _ = told[key].values()
                cells = _cell(seconds, 1) + _cell(ess, 0) + _cell(rate, 1)
                lines.append(f"{label:<22}{cells}")
        for title, key in (("Worst means", "worst_means"), ("Worst SDs", "worst_sds")):
            lines += ["", f"{title:<22}{'gap in SD':>10}{'z':>10}{'SD ratio':>10}{'z':>10}"]
            for name, *numbers in (row.values() for row in told[key]):
                lines.append(f"{name:<22}{''.join(_cell(number, 2) for number in numbers)}")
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

    def _speed(self) -> str:
        for label, side in (("plain Stan", self._plain), ("aestan", self._own)):
            if math.isnan(side.ess_per_second):
                return f"Cannot tell: {label}'s ESS is below {_LEAST_ESS}, too small to measure."
        return f"{self.speedup:.2f} times plain Stan's ESS per second."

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


@rewords_errors()
def compare(
    model: FilePath, data: DataSource = None, *, stan_output: FilePath | None = None, **options: Any
) -> Comparison:
    """Run `fit` with these options, then plain Stan on its engine, and compare the parameters.

    `stan_output` is a file for plain Stan's draws, as `output` is for aestan's.
    """
    if options.get("max_time") is not None:
        raise InputError("A comparison needs two whole runs. Leave out --max-time.")
    inputs = model, data, options.get("inits"), options.get("like")
    _check_apart(stan_output, options.get("output"))
    with surroundings(stan_output, None, None, inputs) as (path, _):
        began = time.perf_counter()
        result = fit(model, data, **options)
        record = result._record
        if not result.complete:
            raise KeyboardInterrupt
        own = _Side(record, time.perf_counter() - began - record.account.seconds.get("compile", 0))
        inits = drawn_inits(options.get("inits"), record.settings.chains)
        progress = Progress(options.get("quiet", False))
        with progress.stage("plain Stan"), at_most(options.get("cores")):
            plain = _plain_stan(model, data, record, inits, keeps_all=bool(path))
        if path:
            write_or_rescue(path, to_bytes(plain.record))
    return Comparison(result, own, plain)


def _check_apart(one: FilePath | None, other: FilePath | None) -> None:
    if one is not None and other is not None and Path(one).resolve() == Path(other).resolve():
        raise InputError(f"--output and --stan-output are both {one}. Give each run its own file.")


def _plain_stan(
    model: FilePath, data: DataSource, ours: Record, inits: Inits, *, keeps_all: bool
) -> _Side:
    """The user's program under Stan's own warm-up. The seed is shared for its transformed data."""
    began = time.perf_counter()
    settings = replace(ours.settings_to_go_on, method="stan", latent=None)
    if settings.ess:  # plain Stan cannot stop by it, and would fail its check in so few draws
        usual = kept_draws(USUAL_DRAWS, settings.thin)
        settings = replace(settings, ess=None, draws=max(settings.draws, usual))
    problem = load_problem(read_program(model), data, settings, [])
    problem, starts = started(problem, inits, settings.chains, [])
    points, stats, walk = np.zeros((settings.chains, settings.draws, 0)), dict[str, Array](), None
    if starts.size:
        points, stats, walk = _sampled(problem, starts, settings)
    names = ours.account.parameters
    derived = [found.name for found in problem.program.declarations(*OUTPUT_BLOCKS)][len(names) :]
    # Like the fit, it pays for all outputs, even where it keeps only those that are compared.
    layout = ours.layout if keeps_all or not starts.size else Layout(dropped=derived)
    variables = outputs(problem, layout, points, 0)
    seconds = time.perf_counter() - began
    parameters = select(variables, names)
    others = {name: values for name, values in variables.items() if name not in parameters}
    account = replace(ours.account, folded=None, like=None, notes=[], seconds={"sample": seconds})
    record = replace(
        ours,
        settings=settings,
        account=account,
        state=State(starts, plan=_PLAIN, walk=walk),
        program="",
        verdict=check(parameters, others, stats, settings),
        variables=variables,
        stats=stats,
    )
    return _Side(record, seconds)


def _sampled(
    problem: Problem, starts: Array, settings: Settings
) -> tuple[Array, dict[str, Array], Walk]:
    """In one call and on a stream of its own, so that it shares nothing with aestan's run."""
    warmup = STAN_WARMUP if settings.warmup is None else settings.warmup
    nuts = Nuts(
        settings.transitions,
        _PLAIN_STREAM,
        warmup,
        max_depth=settings.max_depth,
        adapt_delta=settings.adapt_delta,
    )
    chains = problem.model.sample(starts, np.ones(starts.shape), nuts).thinned(settings.thin)
    target = Target(problem, starts.shape[1])
    drawer = Drawer(_PLAIN, target, target.base, problem.model, settings)
    points, stats = drawer.corrected(chains.points, chains.stats, 0)
    return points, stats, Walk(points[:, -1], chains.inv_metric, chains.step_size)


def _cell(number: float | None, decimals: int) -> str:
    return ("-" if number is None else f"{number:.{decimals}f}").rjust(10)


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
