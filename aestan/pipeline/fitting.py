"""`fit`: from the user's files to a saved result. `flow` has the stages in order."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from aestan.autoencoder.keras_backend import import_if_certain
from aestan.common.keywords import names_right_keyword
from aestan.common.progress import Progress
from aestan.common.settings import checked_max_time, checked_settings
from aestan.engines.payload import fingerprint
from aestan.inputs.data import DataSource, path_of
from aestan.inputs.problem import Inits, Problem, load_problem, read_program
from aestan.output.layout import Labels, Names, lay_out
from aestan.output.result import Fit
from aestan.pipeline.earlier import FitSource, as_earlier, as_fit, drawn_inits
from aestan.pipeline.outputs import check_room
from aestan.pipeline.supervision import FilePath, finish, surroundings
from aestan.pipeline.switching import started
from aestan.sampling.target import find_target
from aestan.stan.constraints import free_size
from aestan.storage.record import Account, Record, State


@names_right_keyword
def fit(
    model: FilePath,
    data: DataSource = None,
    *,
    latent: int | Literal["auto"] = "auto",
    method: str = "auto",
    autoencoder: str = "linear",
    engine: str = "auto",
    chains: int = 4,
    draws: int | None = None,
    ess: int | None = None,
    max_time: float | None = None,
    seed: int | None = None,
    warmup: int | None = None,
    adapt_delta: float = 0.8,
    max_depth: int = 10,
    thin: int = 1,
    cores: int | None = None,
    threads_per_chain: int = 1,
    inits: Inits | Fit = None,
    like: FitSource | None = None,
    vars: str | Sequence[str] | None = None,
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
    """Sample the posterior of a Stan program.

    Args:
        model: The path of a Stan file, or its code.
        data: A file (JSON, R dump or .npz), a mapping, a data frame, or a list of these.
        latent: The latent size.
        method: "auto", "latent", "full", or plain "stan"; "paper" and "ae-hmc" are approximate.
        autoencoder: "linear"; "pca" never starts Keras, and "tanh" serves the paper's methods.
        engine: "cmdstan" or "embedded"; "auto" compiles for CmdStan where that repays its time.
        chains, draws, thin: Each chain makes `draws` draws, 1000 by default, and keeps one in
            `thin`.
        ess: Stop once every parameter has this bulk and tail ESS. `draws` is then the cap.
        max_time: End within about this many seconds, with the best draws so far and their verdict.
        seed: The same seed gives the same draws. The fit records the one used.
        warmup, adapt_delta, max_depth: As in Stan. Without `warmup`, aestan tunes the steps.
        cores: The most to use at once.
        threads_per_chain: For a program that calls `reduce_sum`.
        inits: A radius, values as for `data`, a list of values for each chain, or a fit.
        like: An earlier Fit, or its file. Whatever suits of what it learned is reused.
        vars: The variables to keep.
        volume_correction: Whether "ae-hmc" has its Gramian terms.
        coords, dims: Labels, as in ArviZ: {"school": ["A", "B"]} and {"theta": ["school"]}.
        log_likelihood, posterior_predictive, observed_data: Variables for ArviZ's groups.
        scheduler: A Dask address or client, to run the chains there.
        output: A netCDF file for the fit and its checkpoints. Without it, nothing is written.
        quiet: Show no progress.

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
        ess=ess,
        thin=thin,
        threads_per_chain=threads_per_chain,
        warmup=warmup,
        adapt_delta=adapt_delta,
        max_depth=max_depth,
        volume_correction=volume_correction,
    )
    max_time = checked_max_time(max_time)
    labels = Labels(coords, dims, log_likelihood, posterior_predictive, observed_data, vars)
    progress, notes = Progress(quiet), list[str]()
    given = drawn_inits(inits, settings.chains)  # first, since the output may replace these
    lender = None if like is None else as_fit(like, "like")
    with surroundings(output, scheduler, cores, inputs=(model, data, given)) as (path, client):
        import_if_certain(settings.latent, settings.method, settings.autoencoder)
        with progress.stage("load"):
            problem = load_problem(read_program(model), data, settings, notes)
            layout, observed = lay_out(problem, labels, notes)
            expected = settings.expected_transitions // settings.thin
            check_room(problem, layout, settings.chains * expected)
            problem, starts = started(problem, given, settings.chains, notes)
            if (settings.latent or 0) > starts.shape[1] > 0:
                notes.append(f"--latent {latent} was lowered to the {starts.shape[1]} parameters.")
            target = find_target(problem, starts.shape[1], settings.latent)
        account = _account(problem, model, data, starts.shape[1], notes)
        state = State(starts, target.regression, target.reduction)
        record = Record(settings, account, layout, problem.program.text, state, observed=observed)
        earlier = as_earlier(lender, record, progress) if lender and starts.size else None
        return finish(
            problem,
            record,
            progress,
            path,
            client,
            own_output=False,
            max_time=max_time,
            earlier=earlier,
        )


def _account(
    problem: Problem, model: FilePath, data: DataSource, dimension: int, notes: list[str]
) -> Account:
    parameters = problem.program.declarations("parameters")
    return Account(
        model_path=path_of(model) or "",
        data_path=path_of(data),
        data_fingerprint=fingerprint(problem.data),
        engine=problem.engine.name,
        engine_description=problem.engine_description,
        parameters=[found.name for found in parameters],
        free_sizes=problem.constants.integers([free_size(p.type) for p in parameters]) or [],
        dimension=dimension,
        notes=notes,
    )
