"""`resume`: a stored run taken further, without training again."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from aestan.common.errors import InputError
from aestan.common.progress import Progress
from aestan.common.settings import kept_draws, whole_number
from aestan.engines.payload import fingerprint
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Problem, read_program
from aestan.output.result import Fit
from aestan.pipeline.earlier import FitSource, stored_data, stored_program
from aestan.pipeline.loading import built, opened
from aestan.pipeline.outputs import check_room
from aestan.pipeline.supervision import FilePath, announced, finish, surroundings
from aestan.sampling.regression import find_regression
from aestan.stan.program import Program
from aestan.stan.scanner import scan
from aestan.storage.files import latest_path, output_path
from aestan.storage.netcdf import read_record
from aestan.storage.record import Record


def resume(
    file: FitSource,
    *,
    draws: int | None = None,
    model: FilePath | None = None,
    data: DataSource = None,
    scheduler: Any = None,
    cores: int | None = None,
    quiet: bool = False,
) -> Fit:
    """Continue an interrupted run, or extend a finished one to `draws` per chain in all.

    `file` is a Fit or its file, which is updated. `model` and `data` are needed only if they have
    moved, or if the data was a mapping and the Fit is from a file.
    """
    fit = file if isinstance(file, Fit) else None
    path = _own_file(file) if isinstance(file, Fit) else Path(file)
    path = path and output_path(path)
    with surroundings(path, scheduler, cores, inputs=()) as (_, client):
        stored = path and latest_path(path)
        record = fit._record if fit else read_record(Path(stored or ""))
        account = replace(record.account, notes=[*record.account.notes])
        record = replace(record, account=account).without_preview()
        name, state, thin = str(path or "The fit"), record.state, record.settings.thin
        if origin := record.account.generated_from:
            raise InputError(
                f"{name} was generated from {origin}. Resume that, and generate again."
            )
        done = record.draws + state.pending_draws
        wanted = record.settings.draws
        if draws is not None:
            wanted = kept_draws(whole_number("draws", draws), thin)
        if wanted < done:
            raise InputError(
                f"{name} already has {done * thin} draws per chain. --draws is the new total: "
                f"give {(done + wanted) * thin} to add {wanted * thin}."
            )
        record = replace(record, settings=replace(record.settings, draws=wanted))
        progress = Progress(quiet, record.account.seconds)
        with progress.stage("load"):
            program = stored_program(record, path, True) if model is None else read_program(model)
            data = stored_data(record, path, fit._data if fit else None) if data is None else data
            problem = _same_problem(record, name, program, data, progress)
            check_room(problem, record.layout, record.settings.chains * wanted)
            if state.regression or state.reduction:
                record = record.at(regression=find_regression(problem))
        if record.account.complete and wanted == done:
            record.account.notes.append(
                "The run was complete. To add draws, give --draws a new total."
            )
            return announced(Fit(record, path, problem.data))
        return finish(problem, record, progress, path, client, own_output=stored == path)


def _own_file(fit: Fit) -> Path | None:
    """Its file, unless another run, or more of this one, has since been saved there."""

    def marks(record: Record) -> tuple[object, ...]:
        return record.settings, record.source, record.account.data_fingerprint, record.draws

    try:
        return (
            fit._path if fit._path and marks(read_record(fit._path)) == marks(fit._record) else None
        )
    except InputError:
        return None


def _same_problem(
    record: Record, name: str, program: Program, data: DataSource, progress: Progress
) -> Problem:
    account = record.account
    remedy = "Restore it, name the original with --{}, or start a new fit."
    if [token.text for token in program.tokens] != [token.text for token in scan(record.source)]:
        raise InputError(
            f"The model {program.source.name} has changed since {name} was made. "
            + remedy.format("model")
        )
    settings = replace(record.settings, engine=account.engine)
    problem = opened(program, data, settings, progress, account.notes)
    if fingerprint(problem.data) != account.data_fingerprint:
        raise InputError(
            f"{problem.payload.origin} has changed since {name} was made. {remedy.format('data')}"
        )
    return built(problem, record.state.starts, account.notes)
