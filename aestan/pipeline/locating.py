"""Where a failed run went wrong. A run that passed never comes here."""

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics import causes, modes
from aestan.diagnostics.check import Verdict, divergence_counts
from aestan.diagnostics.convergence import convergence
from aestan.diagnostics.densities import Evaluate
from aestan.diagnostics.gathering import gathering
from aestan.diagnostics.geometry import evenly, geometry
from aestan.diagnostics.places import Places, variable_of
from aestan.diagnostics.priors import Priors
from aestan.inputs.problem import Problem
from aestan.output.labels import coordinate_names
from aestan.sampling.target import Target
from aestan.stan.columns import as_table
from aestan.stan.program import Program
from aestan.stan.source import Source
from aestan.storage.record import Record

_FEWEST_DRAWS = 50  # per chain
_GRADIENTS = 400
_POOR = 0.05  # effective draws per draw
_FAR_APART = 1.2  # R-hat
_SCALES = 4  # that are tried for a funnel


def located(
    problem: Problem, record: Record, theta: Array, earlier: Verdict, missed: Array | None
) -> list[str]:
    """The causes of the record's failures, from its latest draws as (chains, draws, θ).

    `missed` is the θ of a mode that they leave out. `earlier` is the verdict before those draws,
    which may have seen such a mode.
    """
    found, places = [], Places(coordinate_names(record))
    with np.errstate(all="ignore"):
        if missed is not None:
            centre = np.median(theta, axis=(0, 1))
            gaps = np.nan_to_num(np.abs(missed - centre) / theta.std(axis=(0, 1)))
            found = [*causes.two_modes(places, centre, missed, gaps)]
        elif theta.shape[1] >= _FEWEST_DRAWS and np.isfinite(theta).all():
            found = _causes(record, places, theta, Target(problem, theta.shape[2]).probe)
    if found or not modes.among(earlier.failures):
        return found
    return [text for text in earlier.failures if text.startswith(causes.MODES)]


def _causes(record: Record, places: Places, theta: Array, evaluate: Evaluate) -> list[str]:
    mixing = convergence(theta)
    slowness = np.nan_to_num(theta[..., 0].size / np.fmin(mixing.ess_bulk, mixing.ess_tail))
    # In a short run R-hat is often high by chance, and a ridge or a funnel is then not at fault.
    is_suspect = (slowness > 1 / _POOR) | (mixing.rhat > _FAR_APART)
    if record.verdict.diverged_often:
        found = gathering(*as_table(record.parameters), divergence_counts(record.stats))
        if found and found.name in places.names:
            is_suspect[at := places.names.index(found.name)] = True
            slowness[at] = np.inf
    elif not is_suspect.any():
        return []
    some = theta[:, evenly(theta.shape[1], max(_GRADIENTS // len(theta), 8))]
    if len((shape := geometry(places, some, evaluate)).points) < _FEWEST_DRAWS:
        return []
    sizes = np.concatenate([np.full(len(own), len(own)) for own in places.variables.values()])
    scales = np.lexsort((-slowness, sizes, ~is_suspect))[: min(_SCALES, is_suspect.sum())]
    priors = Priors(Program(Source(record.source)))
    is_log = np.array([priors.is_scale(variable_of(name)) for name in places.names])
    return [
        *causes.runaways(shape, is_suspect & is_log),
        *([*causes.separate_chains(places, theta)] or causes.narrows(shape, is_suspect, scales)),
    ]
