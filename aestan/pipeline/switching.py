"""When an `auto` fit takes CmdStan: where a compile repays its time, or stanli falls short.

The engines round differently, so each gives other draws. The choice for gradients therefore rests
on predicted prices, and never on a clock or on what is in the cache. Outputs take the same random
numbers on both engines, so a clock may choose for them.
"""

import math
import time
from dataclasses import replace

from aestan.common import meter, progress
from aestan.common.arrays import Array, cores
from aestan.common.displays import span
from aestan.common.errors import InputError
from aestan.common.settings import Settings
from aestan.control.home import EASY_STEPS, stan_iterations
from aestan.diagnostics.densities import same_density
from aestan.engines.base import EngineCrashed, Miscomputed, Model, ProgramError
from aestan.engines.embedded import EmbeddedEngine, EmbeddedModel
from aestan.engines.messages import USE_CMDSTAN, Lacking, note
from aestan.inputs.problem import Inits, Problem, initial_points
from aestan.storage.record import State

COMPILE_SECONDS = 25.0
SHORTCOMINGS = Lacking, EngineCrashed, Miscomputed  # of the embedded engine

_LEAST_RATIO, _RATIO_WORTH_TELLING = 1.5, 3.0  # between the predicted prices
_LEARNING_GRADIENTS, _FEWEST_STEPS = 15_000, 4  # a fit seldom takes fewer
_REVIEWED = 4  # starts
_UNUSABLE = "CmdStan cannot be used"


def started(problem: Problem, inits: Inits, chains: int, notes: list[str]) -> tuple[Problem, Array]:
    """Find the starts, on an engine whose density there has passed its referee."""
    try:
        starts = initial_points(problem, inits, chains, notes)
        if starts.size:
            problem.model.review(starts[:_REVIEWED])
    except ProgramError as error:  # nothing is sampled yet, so it is bad input
        raise InputError(str(error)) from None
    except SHORTCOMINGS as error:
        if not (compiled := problem.on_cmdstan(reason_for(error))):
            raise
        return started(compiled, inits, chains, [])
    if not (isinstance(problem.engine, EmbeddedEngine) and problem.engine.was_mended):
        return problem, starts
    problem = problem.on_cmdstan(reason_for(Miscomputed())) or problem
    return problem, initial_points(problem, inits, chains, [])


def reason_for(error: Exception) -> str:
    if isinstance(error, Lacking):
        return error.reason
    if isinstance(error, EngineCrashed):
        return "the embedded engine crashed"
    return "the embedded engine's density failed its check"


def for_gradients(problem: Problem, settings: Settings, state: State) -> Problem:
    """Return the problem on the engine that will be quicker, for the work that is still to come."""
    if not isinstance(model := problem.model, EmbeddedModel):
        return problem
    gradients = _gradients_to_come(settings, state, model.price)
    seconds = min(gradients * model.price, own.left if (own := meter.timed()) else math.inf)
    ratio = model.price / model.native.prices.compiled
    price = 0 if problem.spare and model.engine.lacks_outputs else COMPILE_SECONDS
    if ratio < _LEAST_RATIO or seconds * (1 - 1 / ratio) < price:
        return problem
    reason = f"its gradients should be about {ratio:.2g} times quicker than the embedded engine's"
    if ratio > _RATIO_WORTH_TELLING and not (problem.spare or state.plan):
        progress.say(
            f"This fit should take at least {span(seconds)} of CPU time on the embedded engine, "
            f"and CmdStan would be about {ratio:.0f} times quicker. {USE_CMDSTAN}"
        )
    if not problem.spare or problem.why == _UNUSABLE:
        return problem
    return problem.on_cmdstan(reason) or replace(problem, why=_UNUSABLE)


def _gradients_to_come(settings: Settings, state: State, price: float) -> float:
    transitions = settings.chains * settings.expected_transitions
    plan, pre = state.plan, state.presampled
    if settings.method == "stan":
        return settings.chains * stan_iterations(settings) * EASY_STEPS
    if not (plan and pre):
        return _LEARNING_GRADIENTS + _FEWEST_STEPS * transitions
    return pre.plain_seconds / price if plan.stan_adapts else transitions * plan.thin * pre.steps


def for_outputs(problem: Problem, points: Array, draws: int) -> Model:
    """Return the model that should compute so many draws' outputs. `points` are a few of them."""
    model = problem.model
    if problem.spare and (compiled := problem.spare.for_outputs):
        return compiled
    if problem.spare and isinstance(model, EmbeddedModel):
        reason = _reason_to_compile(model, points, draws)
        if reason and (compiled := outputs_on_cmdstan(problem, reason)):
            return compiled
    if not model.review(points, outputs=True):
        return model
    return outputs_on_cmdstan(problem, "the embedded engine's values failed their check") or model


def outputs_on_cmdstan(problem: Problem, reason: str) -> Model | None:
    """Leave the outputs to the spare engine from now on, if there is one that works."""
    if not ((spare := problem.spare) and spare.loaded):
        return None
    engine, spare.for_outputs = spare.loaded
    note(spare.notes, f"CmdStan computed the model's variables from the draws, since {reason}.")
    problem.engine.complaints.clear()  # those were of the embedded engine's outputs
    engine.complaints = problem.engine.complaints
    return spare.for_outputs


def _reason_to_compile(model: EmbeddedModel, points: Array, draws: int) -> str | None:
    if model.engine.lacks_outputs:
        return "the embedded engine cannot run all of them"
    model.native.outputs(points[:1], 0)  # the first call may load the program again
    began = time.perf_counter()
    model.native.outputs(points, 0)
    seconds = (time.perf_counter() - began) / len(points) * draws / cores()
    if seconds > _LEAST_RATIO * COMPILE_SECONDS:
        return f"the embedded engine would have taken {span(seconds)}"
    return None


def review_by_build(problem: Problem, draws: Array) -> None:
    """A build that gives the outputs is also the best referee of the embedded engine's density."""
    compiled = problem.spare and problem.spare.for_outputs
    if compiled and not same_density(compiled.log_density, draws, problem.model.log_density(draws)):
        raise Miscomputed("the embedded engine's density differs from CmdStan's")
