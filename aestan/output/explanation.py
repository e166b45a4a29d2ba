"""`aestan explain`: the funnels and ridges of a fit, from the gradients at its draws."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.diagnostics.geometry import Geometry, evenly, geometry
from aestan.diagnostics.obstacles import NOTABLE, obstacles
from aestan.diagnostics.places import Places, roughly
from aestan.diagnostics.priors import Priors
from aestan.engines.payload import fingerprint
from aestan.engines.unconstraining import unconstrained
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Problem, load_problem
from aestan.output.fitted_data import fitted_data
from aestan.output.labels import coordinate_names, labelled
from aestan.output.summary import wrapped
from aestan.sampling.target import Target
from aestan.stan.program import Program
from aestan.stan.source import Source
from aestan.storage.record import Record

_GRADIENTS, _FEWEST = 1000, 200
_MOST_TOLD = 6

_HEADING = "What makes this model slow for Stan, the narrowest first:"
_FAILED = "The fit failed its check, so its draws may show only part of the posterior's shape."


def _check_explicable(record: Record, name: str) -> None:
    if origin := record.account.generated_from:
        raise InputError(f"{name} was generated from {origin}. Explain that.")
    if record.settings.approximate:
        raise InputError(f"{name} has approximate draws. Explain a fit by --method auto.")
    if not record.account.dimension:
        raise InputError(f"{name} has no parameters, so there is no posterior to explain.")
    if (draws := record.draws * record.settings.chains) < _FEWEST:
        raise InputError(
            f"{name} has {draws} draws, and an explanation needs {_FEWEST}. Add some with "
            "`aestan resume --draws`."
        )


def explanation(
    record: Record, file: Path | None, held: Mapping[str, Any] | None, data: DataSource
) -> str:
    """`held` is the data of a fit that was made in this process."""
    _check_explicable(record, name := str(file or "This fit"))
    try:
        data = fitted_data(record, file, held) if data is None else data
    except InputError as error:
        raise InputError(f"{error} Give the original data, as --data.") from None
    problem = _problem(record, data)
    if fingerprint(problem.data) != record.account.data_fingerprint:
        raise InputError(
            f"{name} was fitted to other data than {problem.payload.origin}. Give the original."
        )
    with np.errstate(all="ignore"):
        shape = _geometry(record, problem, name)
        found = obstacles(shape, Priors(problem.program))
    parts = [("", _FAILED)] * bool(record.verdict.failures)
    parts.append(("", _HEADING if found else _nothing(shape, bool(parts))))
    for number, one in enumerate(found[:_MOST_TOLD], 1):
        parts += [(f"{number}. ", one.what), ("   ", one.remedy.text)]
    if len(found) > _MOST_TOLD:
        parts.append(("", f"... and {len(found) - _MOST_TOLD} lesser ones."))
    lines = (
        "\n" * (not lead.isspace()) + wrapped(lead, labelled(text, record.layout))
        for lead, text in parts
    )
    return "\n".join(lines).lstrip()


def _problem(record: Record, data: DataSource) -> Problem:
    """On the embedded engine where that can run it, since it has nothing to compile."""
    program, settings = Program(Source(record.source)), replace(record.settings, engine="embedded")
    try:
        return load_problem(program, data, settings, [])
    except InputError:
        if record.account.engine == "embedded":
            raise
    return load_problem(program, data, replace(settings, engine=record.account.engine), [])


def _geometry(record: Record, problem: Problem, name: str) -> Geometry:
    chosen = evenly(record.draws, -(-_GRADIENTS // record.settings.chains))

    def free(chain: int) -> Array:
        own = {key: values[chain, chosen] for key, values in record.parameters.items()}
        return unconstrained(problem.program, problem.payload, problem.seed, own)

    chains = [own for own in map(free, range(record.settings.chains)) if len(own)]
    if chains:
        target = Target(problem, record.account.dimension)
        found = geometry(Places(coordinate_names(record)), chains, target.probe)
        if len(found.points) >= _FEWEST / 2:
            return found
    raise InputError(
        f"{name} cannot be explained: most of its draws lie on a bound or have no gradient, or it "
        "has tuples or complex parameters. `aestan summary` gives its warnings."
    )


def _nothing(shape: Geometry, has_failed: bool) -> str:
    if has_failed:
        return "They show no funnel and no ridge. The fit's warnings say what went wrong."
    worst = int(shape.tightness.argmax())
    if (ratio := shape.tightness[worst]) > NOTABLE:
        return (
            f"{shape.places.listed([worst])} ranges {roughly(ratio)} times more widely than it can "
            "with the others fixed, but no funnel or straight ridge accounts for that."
        )
    return (
        f"No funnel or ridge makes the posterior {NOTABLE:g} times narrower. If Stan is slow here, "
        "look at what one gradient costs, with `profile` blocks."
    )
