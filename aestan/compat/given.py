"""CmdStanPy's own fits, as a Fit that `generate_quantities` can start from."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cmdstanpy

from aestan.common.errors import InputError
from aestan.common.settings import Settings
from aestan.compat.messages import Unsupported
from aestan.compat.table import as_in_csv
from aestan.diagnostics.check import Verdict, check
from aestan.output.result import Fit
from aestan.output.stan_csv import STAN_STATS
from aestan.pipeline.fixed import as_drawn, parameter_names
from aestan.stan.columns import as_variables, select
from aestan.stan.program import Program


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
        verdict = check(select(variables, parameter_names(program)), {}, stats, settings)
    if (ours := extra.get("aestan")) and not ours["ok"]:  # for reasons that draws may not show
        verdict.failures, verdict.warnings = ours["warnings"], []
    return as_drawn(sample.model_name, program, settings, "cmdstan", variables, stats, verdict)
