"""A problem made ready to run. On CmdStan that is where the compile comes."""

from dataclasses import replace

from aestan.common.arrays import Array
from aestan.common.progress import Progress
from aestan.common.settings import Settings
from aestan.engines.choice import choose_engine
from aestan.engines.cmdstan import CmdStanEngine, Original
from aestan.engines.cmdstan_build import BrokenToolchain
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Problem, load_problem
from aestan.sampling.decoder import unfolded
from aestan.sampling.regression import find_regression
from aestan.stan.program import Program


def opened(
    program: Program, data: DataSource, settings: Settings, progress: Progress, notes: list[str]
) -> Problem:
    problem = load_problem(program, data, settings, notes)
    progress.compile_seconds = lambda: problem.engine.compile_seconds
    if isinstance(problem.engine, CmdStanEngine):
        problem.engine.say = progress.say
    return problem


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
        embedded = choose_engine("embedded", notes)
        own = embedded.load(problem.program, problem.payload, problem.seed)
        return replace(problem, engine=embedded, model=own)
    if not (twin := model.twin):
        return problem
    stand_in = replace(problem, program=twin.program, engine=twin.engine, model=twin)
    return replace(problem, stand_in=stand_in)
