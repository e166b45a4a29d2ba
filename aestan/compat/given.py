"""Parameters that aestan did not sample, as a Fit that `generate_quantities` can start from."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cmdstanpy
import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.common.progress import Progress
from aestan.common.settings import Settings
from aestan.compat.messages import Unsupported
from aestan.compat.table import as_in_csv
from aestan.diagnostics.check import Verdict, check
from aestan.engines.payload import fingerprint
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Inits
from aestan.output.result import Fit
from aestan.output.stan_csv import STAN_STATS
from aestan.pipeline.earlier import drawn_inits
from aestan.pipeline.loading import opened, started
from aestan.pipeline.outputs import outputs
from aestan.sampling.plan import Plan
from aestan.stan.columns import as_variables, select
from aestan.stan.program import Program
from aestan.storage.record import Account, Layout, Record, State


def at_initial_values(program: Program, data: DataSource, inits: Inits, settings: Settings) -> Fit:
    """Each chain stays where it starts, as under Stan's `fixed_param`."""
    problem = opened(program, data, settings, Progress(quiet=True), [])
    problem, starts = started(problem, drawn_inits(inits, settings.chains), settings.chains, [])
    once = outputs(problem, Layout(), starts[:, None], 0)
    held = {
        name: np.broadcast_to(values, (settings.chains, settings.draws, *values.shape[2:]))
        for name, values in select(once, _parameters(program)).items()
    }
    return _as_fit(
        "the initial values", program, settings, problem.engine.name, held, {}, Verdict()
    )


def read_sample(files: Sequence[str | os.PathLike[str]]) -> Any:
    """CmdStanPy's own fit, from Stan CSV files and the JSON beside them."""
    paths = [Path(file) for file in files]
    beside = [path.with_name(f"{path.stem}_config.json") for path in paths]
    try:
        return cmdstanpy.from_output_files(
            list(dict.fromkeys([*paths, *filter(Path.exists, beside)]))
        )
    except (ValueError, OSError, LookupError) as error:
        raise InputError(
            f"`previous_fit` cannot be read: {error}\nGive the CSV files of one run of `sample`, "
            "with their JSON files beside them."
        ) from None


def from_cmdstanpy(sample: Any, program: Program) -> Fit:
    """Its draws are checked as our own are, so that no verdict passes them unseen."""
    if not isinstance(sample, cmdstanpy.CmdStanMCMC):
        raise Unsupported(
            f"`previous_fit` is a {type(sample).__name__}. Give the result of `sample` or its CSV "
            "files. For other fits, use CmdStanPy's own `generate_quantities`."
        )
    names = [as_in_csv(name) for name in sample.column_names]
    variables = as_variables(names, sample.draws().swapaxes(0, 1))
    stats = {own: variables[stan] for own, stan in STAN_STATS.items() if stan in variables}
    variables = {name: values for name, values in variables.items() if not name.endswith("__")}
    extra = sample.config.model_extra or {}
    settings = Settings(
        int(extra.get("random", {}).get("seed", 0)) % 2**32,
        chains=sample.chains,
        draws=sample.num_draws_sampling,
        max_depth=sample.config.method_config.max_depth or Settings.max_depth,
    )
    verdict = Verdict()
    if len(stats) < len(STAN_STATS):  # fixed_param
        stats = {}
    else:
        stats["diverging"] = stats["diverging"] > 0
        verdict = check(select(variables, _parameters(program)), {}, stats, settings)
    if (ours := extra.get("aestan")) and not ours["ok"]:  # for reasons that draws may not show
        verdict.failures, verdict.warnings = ours["warnings"], []
    return _as_fit(sample.model_name, program, settings, "cmdstan", variables, stats, verdict)


def _parameters(program: Program) -> list[str]:
    return [found.name for found in program.declarations("parameters")]


def _as_fit(
    name: str,
    program: Program,
    settings: Settings,
    engine: str,
    variables: dict[str, Array],
    stats: dict[str, Array],
    verdict: Verdict,
) -> Fit:
    account = Account("", None, fingerprint({}), engine, engine, _parameters(program), [])
    account.complete = True
    state = State(np.zeros((settings.chains, 0)), plan=Plan("stan", ""))
    record = Record(settings, account, Layout(), program.text, state, "", verdict, variables, stats)
    return Fit(record, None, name=name)
