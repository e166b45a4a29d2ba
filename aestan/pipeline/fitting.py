"""`fit`: from the user's files to a saved result. `flow` has the stages in order."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from aestan.autoencoder.keras_backend import import_in_background
from aestan.common.progress import Progress
from aestan.common.settings import checked_settings
from aestan.engines.payload import fingerprint
from aestan.inputs.data import DataSource
from aestan.inputs.problem import Inits, Problem, initial_points, read_program
from aestan.output.layout import Labels, Names, lay_out
from aestan.output.result import Fit
from aestan.pipeline.loading import built, opened
from aestan.pipeline.supervision import FilePath, finish, surroundings
from aestan.sampling.target import find_target
from aestan.stan.constraints import free_size
from aestan.storage.record import Account, Record, State


def fit(
    model: FilePath,
    data: DataSource = None,
    *,
    latent: int | Literal["auto"] = "auto",
    method: str = "auto",
    autoencoder: str = "linear",
    engine: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    seed: int | None = None,
    warmup: int | None = None,
    adapt_delta: float = 0.8,
    max_depth: int = 10,
    inits: Inits = None,
    volume_correction: bool = True,
    coords: Mapping[str, Sequence[Any]] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    log_likelihood: Names = None,
    posterior_predictive: Names = None,
    observed_data: str | Sequence[str] | None = None,
    scheduler: Any = None,
    output: FilePath | None = None,
    quiet: bool = False,
) -> Fit:
    """Sample the posterior of a Stan program. docs/interface.md describes each option.

    Raises InputError for bad input, before any sampling. Draws that are approximate, incomplete or
    doubtful come with an AestanWarning. Ctrl-C returns the draws so far, if there are any.
    """
    settings = checked_settings(
        seed=seed,
        latent=latent,
        method=method,
        autoencoder=autoencoder,
        engine=engine,
        chains=chains,
        draws=draws,
        warmup=warmup,
        adapt_delta=adapt_delta,
        max_depth=max_depth,
        volume_correction=volume_correction,
    )
    labels = Labels(coords, dims, log_likelihood, posterior_predictive, observed_data)
    progress, notes = Progress(quiet), list[str]()
    with surroundings(output, scheduler, inputs=(model, data, inits)) as (path, client):
        with progress.stage("load"):
            problem = opened(read_program(model), data, settings, progress, notes)
            layout, observed = lay_out(problem, labels, notes)
            starts = initial_points(problem, inits, settings.chains, notes)
            if settings.autoencoder != "pca" and (settings.latent or settings.approximate):
                import_in_background()
            problem = built(problem, starts, settings, notes)
            if (settings.latent or 0) > starts.shape[1] > 0:
                notes.append(f"--latent {latent} was lowered to the {starts.shape[1]} parameters.")
            target = find_target(problem, starts.shape[1], settings.latent)
        account = _account(problem, model, data, starts.shape[1], notes)
        state = State(starts, target.regression, target.reduction)
        record = Record(settings, account, layout, problem.program.text, state, observed=observed)
        return finish(problem, record, progress, path, client, own_output=False)


def _account(
    problem: Problem, model: FilePath, data: DataSource, dimension: int, notes: list[str]
) -> Account:
    parameters = problem.program.declarations("parameters")
    return Account(
        model_path=str(Path(model).absolute()),
        data_path=str(Path(data).absolute()) if isinstance(data, str | os.PathLike) else None,
        data_fingerprint=fingerprint(problem.data),
        engine=problem.engine.name,
        engine_description=problem.engine.description,
        parameters=[found.name for found in parameters],
        free_sizes=problem.constants.integers([free_size(p.type) for p in parameters]) or [],
        dimension=dimension,
        notes=notes,
    )
