"""`resume`: a stored run taken further, without training again."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from aestan.common.errors import InputError
from aestan.common.keywords import names_right_keyword
from aestan.common.progress import Progress
from aestan.common.settings import checked_max_time, kept_draws, usual_cap, whole_number
from aestan.engines.payload import fingerprint
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Problem, load_problem, read_program
from aestan.output.result import Fit, fit_in
from aestan.pipeline.earlier import FitSource, stored_data, stored_program
from aestan.pipeline.outputs import check_room
from aestan.pipeline.stopping import CHANCE_NOTE, as_checked, rule_for
from aestan.pipeline.supervision import FilePath, announced, finish, surroundings
from aestan.pipeline.time_limit import rewound
from aestan.sampling.regression import find_regression
from aestan.stan.program import Program
from aestan.stan.scanner import scan
from aestan.storage.files import latest_path, output_path
from aestan.storage.netcdf import read_record
from aestan.storage.record import Record


@names_right_keyword
def resume(
    file: FitSource,
    *,
    draws: int | None = None,
    ess: int | None = None,
    max_time: float | None = None,
    model: FilePath | None = None,
    data: DataSource = None,
    scheduler: Any = None,
    cores: int | None = None,
    quiet: bool = False,
) -> Fit:
    """Continue an interrupted run, or extend a finished one to `draws` per chain in all.

    With `ess`, it draws until every parameter has that bulk and tail ESS, and `draws` is the cap.
    `max_time` limits this call, in seconds. An earlier call's limit does not carry over.
    `file` is a Fit or its file, which is updated. `model` and `data` are needed only if they have
    moved, or if the data was a mapping and the Fit is from a file.
    """
    max_time, fit = checked_max_time(max_time), fit_in(file)
    file = fit or file
    path = _own_file(file) if isinstance(file, Fit) else Path(file)
    path = path and output_path(path)
    with surroundings(path, scheduler, cores, inputs=()) as (_, client):
        stored = path and latest_path(path)
        record = fit._record if fit else read_record(Path(stored or ""))
        account = replace(record.account, notes=[*record.account.notes])
        was_complete = record.is_complete
        record = rewound(replace(record, account=account))
        name, state, asked = str(path or "The fit"), record.state, record.settings.ess
        if origin := record.account.generated_from:
            raise InputError(
                f"{name} was generated from {origin}. Resume that, and generate again."
            )
        record = _with_aims(record, name, draws, ess)
        settings = record.settings
        progress = Progress(quiet, record.account.seconds)
        with progress.stage("load"):
            program = stored_program(record, path, True) if model is None else read_program(model)
            data = stored_data(record, path, fit._data if fit else None) if data is None else data
            problem = same_problem(record, name, program, data)
            wanted = max(settings.expected_transitions // settings.thin, record.drawn)
            check_room(problem, record.layout, settings.chains * wanted)
            if state.regression or state.reduction:
                record = record.at(regression=find_regression(problem))
        if was_complete and (note := _nothing_to_add(record, ess)):
            kept = replace(settings, draws=record.draws, ess=asked)
            record.account.notes.append(note)
            return announced(Fit(replace(record, settings=kept), path, problem.data))
        account.notes[:] = [note for note in account.notes if not note.startswith(CHANCE_NOTE)]
        is_own = stored == path
        return finish(problem, record, progress, path, client, own_output=is_own, max_time=max_time)


def _with_aims(record: Record, name: str, draws: int | None, ess: int | None) -> Record:
    """`draws` alone is an exact total, whatever the run first aimed at."""
    settings, done, thin = record.settings, record.drawn, record.settings.thin
    if ess is not None:
        ess = whole_number("ess", ess)
        cap = max(usual_cap(ess, settings.chains), settings.draws, 2 * done)
        settings = replace(settings, ess=ess, draws=cap)
    if draws is not None:
        settings = replace(settings, ess=ess, draws=kept_draws(whole_number("draws", draws), thin))
    if settings.draws < done:
        raise InputError(
            f"{name} already has {done * thin} draws per chain. --draws is the new total: "
            f"give {(done + settings.draws) * thin} to add {settings.draws * thin}."
        )
    return replace(record, settings=settings)


def _nothing_to_add(record: Record, ess: int | None) -> str | None:
    """What to say of a complete run, if it stays as it is."""
    if record.settings.draws == record.draws:
        return "The run was complete. To add draws, give --draws a new total."
    if ess is None:
        return None
    if record.account.dimension:
        has_enough = rule_for(record).is_enough(as_checked(record))
    else:
        has_enough = record.settings.chains * record.draws >= ess
    return f"The run already had an ESS of {ess}." if has_enough else None


def _own_file(fit: Fit) -> Path | None:
    """Its file, unless another run, or more of this one, has since been saved there."""

    def marks(record: Record) -> tuple[object, ...]:
        return record.settings, record.source, record.account.data_fingerprint, record.drawn

    try:
        return (
            fit._path if fit._path and marks(read_record(fit._path)) == marks(fit._record) else None
        )
    except InputError:
        return None


def same_problem(record: Record, name: str, program: Program, data: DataSource) -> Problem:
    account = record.account
    remedy = "Restore it, name the original with --{}, or start a new fit."
    if [token.text for token in program.tokens] != [token.text for token in scan(record.source)]:
        raise InputError(
            f"The model {program.source.name} has changed since {name} was made. "
            + remedy.format("model")
        )
    problem = load_problem(program, data, record.settings_to_go_on, account.notes)
    if fingerprint(problem.data) != account.data_fingerprint:
        raise InputError(
            f"{problem.payload.origin} has changed since {name} was made. {remedy.format('data')}"
        )
    return problem
