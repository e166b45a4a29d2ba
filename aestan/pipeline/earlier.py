"""An earlier fit as an input: for `like`, `inits`, `resume` and `generate_quantities`."""

import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.errors import InputError
from aestan.common.progress import Progress
from aestan.engines.payload import fingerprint
from aestan.inputs.data import DataSource, NamedValues
from aestan.inputs.problem import read_program
from aestan.learning.reuse import Earlier
from aestan.output.result import Fit, fit_in, read_fit, require_draws
from aestan.sampling.draws import nuts_steps
from aestan.stan.program import Program
from aestan.storage.netcdf import is_netcdf
from aestan.storage.record import Record

FitSource = Fit | str | os.PathLike[str]


def as_fit(given: FitSource, role: str) -> Fit:
    if held := fit_in(given):
        return held
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"{role} must be a fit of aestan's or the path of one, not {type(given).__name__}."
        )
    return require_draws(read_fit(Path(given)))


def stored_program(record: Record, file: Path | None, must_exist: bool = False) -> Program:
    """The model's file as it is now. Without one, the text that the fit holds."""
    stored = record.account.model_path
    if found := stored and _moved_with(file, stored):
        return read_program(found)
    if stored and must_exist:
        raise _gone(file, stored, "model")
    return read_program(f"{record.source}\n")


def stored_data(record: Record, file: Path | None, held: Mapping[str, Any] | None) -> DataSource:
    """`held` is the data of a fit that was made in this process."""
    if held is not None:
        return held
    if stored := record.account.data_path:
        if found := _moved_with(file, stored):
            return found
        raise _gone(file, stored, "data")
    if record.account.data_fingerprint != fingerprint({}):
        raise InputError(
            f"{file or 'The fit'} was fitted to data from Python. Give the same again, as --data."
        )
    return None


def _moved_with(file: Path | None, stored: str) -> Path | None:
    """An input where it was, or beside the fit if the folder has moved."""
    candidates = [Path(stored), *([file.parent / Path(stored).name] if file else [])]
    return next((path for path in candidates if path.is_file()), None)


def _gone(file: Path | None, stored: str, role: str) -> InputError:
    return InputError(
        f"The {role} of {file or 'the fit'} is no longer at {stored}. Name it with --{role}."
    )


def as_earlier(fit: Fit, new: Record, progress: Progress) -> Earlier | None:
    """None, with a note, if the new fit can take nothing from it."""
    name, record, account, settings = fit._name, fit._record, new.account, new.settings
    plan, walk = record.plan, record.state.walk
    if settings.approximate or record.settings.approximate:
        why = "the paper's methods share nothing between fits"
    elif settings.method == "stan":
        account.notes.append(f"--method stan takes nothing from {name}.")
        return None
    elif not set(record.account.parameters) & set(account.parameters):
        why = "it has no parameter of the same name"
    elif record.verdict.failures:
        why = "it failed its check"
    elif plan.stan_adapts or not (walk and record.draws):
        why = "it holds no learned decoder"
    else:
        transitions = record.stats["lp"].size * plan.thin * record.settings.thin
        return Earlier(
            *(name, plan, record.state.reduction, sizes_in_u(record), record.parameters),
            steps=nuts_steps(record.stats["tree_depth"], record.stats["n_steps"]),
            slowness=transitions / (record.verdict.ess_bulk or 1),
        )
    account.notes.append(note := unused(name, why))
    progress.say(note)
    return None


def sizes_in_u(record: Record) -> dict[str, int]:
    """By parameter. Where those sizes are unknown, all their names share one."""
    account, state = record.account, record.state
    size = state.reduction.encode(np.zeros(account.dimension)).size
    if not account.free_sizes:
        return {" ".join(account.parameters): size}
    sizes = dict(zip(account.parameters, account.free_sizes, strict=True))
    if state.regression:
        sizes[state.regression.coefficients] -= account.dimension - size
    return sizes


def unused(name: str, why: str) -> str:
    return f"aestan learned afresh, and not from {name}: {why}."


def drawn_inits(inits: Any, chains: int) -> Any:
    """From a fit, each chain's last draw, or earlier ones if there are more chains now."""
    sources = inits if isinstance(inits, list | tuple) else [inits]
    if not any(map(_is_fit, sources)):
        return inits
    sources = [one for one in sources if not isinstance(one, numbers.Real)]  # a radius has no use
    if len(sources) > 1:
        raise InputError("--inits names a fit among others. Give it alone: it serves all chains.")
    fit = as_fit(sources[0], "inits")
    name, record = fit._name, fit._record
    rounds, chain = np.divmod(np.arange(chains), record.settings.chains)
    draw = record.draws - 1 - rounds * record.draws // (rounds[-1] + 1)
    return [
        NamedValues(name, {key: values[place] for key, values in record.parameters.items()})
        for place in zip(chain, draw, strict=True)
    ]


def _is_fit(given: Any) -> bool:
    return fit_in(given) is not None or (
        isinstance(given, str | os.PathLike) and is_netcdf(Path(given))
    )
