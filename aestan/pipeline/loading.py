"""A problem made ready to run. On CmdStan that is where the compile comes."""

from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.common.progress import Progress
from aestan.common.settings import Settings
from aestan.engines.base import ProgramError
from aestan.engines.choice import choose_engine
from aestan.engines.cmdstan import CmdStanEngine, Original
from aestan.engines.cmdstan_build import BrokenToolchain
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Inits, Problem, initial_points, load_problem
from aestan.sampling.decoder import unfolded
from aestan.sampling.regression import find_regression
from aestan.stan.program import Program

_REVIEWED = 4  # starts


def opened(
    program: Program, data: DataSource, settings: Settings, progress: Progress, notes: list[str]
) -> Problem:
    problem = load_problem(program, data, settings, notes)
    progress.compile_seconds = lambda: problem.engine.compile_seconds
    if isinstance(problem.engine, CmdStanEngine):
        problem.engine.say = progress.say
    return problem


def started(problem: Problem, inits: Inits, chains: int, notes: list[str]) -> tuple[Problem, Array]:
    """Built, with starts that its engine accepts.

    The embedded engine proposes CmdStan's. If CmdStan rejects one, it draws them all itself.
    """
    starts, model = initial_points(problem, inits, chains, notes), problem.model
    try:
        if starts.size and model.review(starts[:_REVIEWED]):
            starts = initial_points(problem, inits, chains, [])
    except ProgramError as error:  # nothing is sampled yet, so it is bad input
        raise InputError(str(error)) from None
    if isinstance(model, Original) and model.twin and starts.size:
        try:
            ready = built(problem, starts, notes)
            if ready.model is not model or np.isfinite(model.log_density(starts)[0]).all():
                return ready, starts
        except AestanError:
            if model.twin:  # or else the two engines disagreed, perhaps on every start
                raise
        model.twin = None
        starts = initial_points(problem, inits, chains, [])
    return built(problem, starts, notes), starts


def built(problem: Problem, starts: Array, notes: list[str]) -> Problem:
    """Compiled and checked at the `starts`, or on the embedded engine if `auto` must do without."""
    engine, model = problem.engine, problem.model
    if not (isinstance(engine, CmdStanEngine) and isinstance(model, Original)):
        return problem
    engine.unfolded = unfolded(problem.program, find_regression(problem))
    try:
        model.built(starts)
    except BrokenToolchain as error:
        if engine.is_required or not model.twin:
            raise
        notes.append(
            "The embedded engine ran, since CmdStan cannot build or start programs here "
            f"({str(error).splitlines()[-2].strip():.200}). "
            "--engine cmdstan tries again, and shows the details."
        )
        embedded = choose_engine("embedded", notes, engine.threads)
        own = embedded.load(problem.program, problem.payload, problem.seed)
        return replace(problem, engine=embedded, model=own)
    if not (twin := model.twin):
        return problem
    stand_in = replace(problem, program=twin.program, engine=twin.engine, model=twin)
    return replace(problem, stand_in=stand_in)
