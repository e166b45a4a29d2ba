"""Stan's `fixed_param`: generated quantities at parameters that are given, and not sampled."""

import inspect
from dataclasses import fields
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.settings import Settings, checked_settings
from aestan.diagnostics.check import Verdict
from aestan.engines.payload import fingerprint
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Inits, load_problem, read_program
from aestan.output.result import Fit
from aestan.pipeline.earlier import drawn_inits
from aestan.pipeline.fitting import fit
from aestan.pipeline.generation import generate_quantities
from aestan.pipeline.outputs import outputs
from aestan.pipeline.switching import started
from aestan.sampling.plan import Plan
from aestan.stan.columns import select
from aestan.stan.program import Program
from aestan.storage.record import Account, Layout, Record, State


def with_fixed_parameters(model: Any, data: DataSource, **options: Any) -> Fit:
    """Each chain stays where it starts, as under Stan's `fixed_param`. It takes `fit`'s options."""
    program = read_program(model)
    if not program.declarations("parameters"):
        return fit(model, data, **options)
    chosen = inspect.signature(fit).bind(model, data, **options | {"ess": None})
    chosen.apply_defaults()
    names = {field.name for field in fields(Settings)}
    settings = checked_settings(**{k: v for k, v in chosen.arguments.items() if k in names})
    held = _at_initial_values(program, data, options.get("inits"), settings)
    taken = inspect.signature(generate_quantities).parameters
    options = {name: value for name, value in options.items() if name in taken}
    return generate_quantities(held, model, data, **options)


def _at_initial_values(program: Program, data: DataSource, inits: Inits, settings: Settings) -> Fit:
    problem = load_problem(program, data, settings, [])
    problem, starts = started(problem, drawn_inits(inits, settings.chains), settings.chains, [])
    once = outputs(problem, Layout(), starts[:, None], 0)
    held = {
        name: np.broadcast_to(values, (settings.chains, settings.draws, *values.shape[2:]))
        for name, values in select(once, parameter_names(program)).items()
    }
    return as_drawn(
        "the initial values", program, settings, problem.engine.name, held, {}, Verdict()
    )


def parameter_names(program: Program) -> list[str]:
    return [found.name for found in program.declarations("parameters")]


def as_drawn(
    name: str,
    program: Program,
    settings: Settings,
    engine: str,
    variables: dict[str, Array],
    stats: dict[str, Array],
    verdict: Verdict,
) -> Fit:
    """Parameters that aestan did not sample, as a Fit that `generate_quantities` can start from."""
    account = Account("", None, fingerprint({}), engine, engine, parameter_names(program), [])
    account.complete = True
    state = State(np.zeros((settings.chains, 0)), plan=Plan("stan", ""))
    record = Record(settings, account, Layout(), program.text, state, "", verdict, variables, stats)
    return Fit(record, None, name=name)
