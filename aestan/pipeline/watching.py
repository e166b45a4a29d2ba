"""The draws so far of a fit that is running, or was killed."""

from pathlib import Path

from aestan.common.errors import InputError
from aestan.common.progress import Progress
from aestan.inputs.data import DataSource
from aestan.inputs.problem import read_program
from aestan.output.result import Fit
from aestan.pipeline import stages
from aestan.pipeline.earlier import stored_data
from aestan.pipeline.job import Job
from aestan.pipeline.methods import METHODS
from aestan.pipeline.resumption import same_problem
from aestan.pipeline.supervision import surroundings
from aestan.sampling.regression import find_regression
from aestan.storage.checkpoints import Checkpoints
from aestan.storage.record import Record


def with_draws_so_far(record: Record, path: Path, data: DataSource) -> Fit:
    """A checkpoint holds its draws in Stan's coordinates, so the model must be run on them.

    The reader does that, and writes nothing. Looking never slows or changes the run.
    """
    settings, progress = record.settings, Progress(quiet=True)
    program = read_program(f"{record.source}\n")  # its file may be edited while the fit runs
    with surroundings(None, None, None, inputs=()):
        try:
            data = stored_data(record, path, None) if data is None else data
            problem = same_problem(record, str(path), program, data)
        except InputError as error:
            if record.draws:  # those of the run that this one extends
                return Fit(record, path)
            raise InputError(
                f"{path} has {record.drawn} of {settings.draws} draws per chain waiting, and "
                f"needs the data to show them. {error}"
            ) from None
        if record.state.regression or record.state.reduction:
            record = record.at(regression=find_regression(problem))
        checkpoints = Checkpoints(None, record, progress, [])
        job = Job(problem, settings, METHODS[settings.method], progress, checkpoints, None)
        return Fit(stages.shown(job, record), path, problem.data)
