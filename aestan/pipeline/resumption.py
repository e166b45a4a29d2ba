"""`resume`: a stored run taken further, without training again."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from aestan.common.errors import InputError
from aestan.common.progress import Progress
from aestan.common.settings import whole_number
from aestan.engines.payload import fingerprint
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Problem, read_program
from aestan.output.result import Fit
from aestan.pipeline.loading import built, opened
from aestan.pipeline.supervision import FilePath, announced, finish, surroundings
from aestan.sampling.regression import find_regression
from aestan.stan.scanner import scan
from aestan.storage.files import checkpoint_path
from aestan.storage.netcdf import read_record
from aestan.storage.record import Record


def resume(
    file: FilePath,
    *,
    draws: int | None = None,
    model: FilePath | None = None,
    data: DataSource = None,
    scheduler: Any = None,
    quiet: bool = False,
) -> Fit:
    """Continue an interrupted run, or extend a finished one to `draws` per chain in all.

    `model` and `data` are needed only if they have moved, or the data was a mapping.
    """
    path = Path(file)
    path = path.with_suffix("") if path.suffix == ".partial" else path
    with surroundings(path, scheduler, inputs=()) as (_, client):
        stored = checkpoint_path(path) if checkpoint_path(path).exists() else path
        record = read_record(stored)
        state = record.state
        done = record.draws + state.pending_draws
        wanted = record.settings.draws if draws is None else whole_number("draws", draws)
        if wanted < done:
            raise InputError(
                f"{path} already has {done} draws per chain. --draws is the new total: "
                f"give {done + wanted} to add {wanted}."
            )
        record = replace(record, settings=replace(record.settings, draws=wanted))
        progress = Progress(quiet, record.account.seconds)
        with progress.stage("load"):
            problem = _same_problem(record, path, model, data, progress)
            if state.regression or state.reduction:
                record = record.at(regression=find_regression(problem))
        if record.account.complete and wanted == done:
            record.account.notes.append(
                "The run was complete. To add draws, give --draws a new total."
            )
            return announced(Fit(record, path))
        return finish(problem, record, progress, path, client, own_output=stored == path)


def _same_problem(
    record: Record, file: Path, model: FilePath | None, data: DataSource, progress: Progress
) -> Problem:
    account = record.account
    remedy = "Restore it, name the original with --{}, or start a new fit."
    model = model or _moved_with(file, account.model_path, "model")
    program = read_program(model)
    if [token.text for token in program.tokens] != [token.text for token in scan(record.source)]:
        raise InputError(
            f"The model {model} has changed since {file} was made. {remedy.format('model')}"
        )
    if data is None and account.data_path:
        data = _moved_with(file, account.data_path, "data")
    if data is None and account.data_fingerprint != fingerprint({}):
        raise InputError(f"{file} was fitted to data from Python. Give the same again, as --data.")
    settings = replace(record.settings, engine=account.engine)
    problem = opened(program, data, settings, progress, account.notes)
    if fingerprint(problem.data) != account.data_fingerprint:
        raise InputError(
            f"{problem.payload.origin} has changed since {file} was made. {remedy.format('data')}"
        )
    return built(problem, record.state.starts, settings, account.notes)


def _moved_with(file: Path, stored: str, role: str) -> Path:
    """An input where it was, or beside the fit if the folder has moved."""
    for candidate in (Path(stored), file.parent / Path(stored).name):
        if candidate.is_file():
            return candidate
    raise InputError(f"The {role} of {file} is no longer at {stored}. Name it with --{role}.")
