"""`sample`: check the input, start and warm up the chains, draw, judge, and hand over to ArviZ."""

import os
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.common.wording import rewords_errors
from aestan.inverse.ae_pcn import warm_up_ae_pcn
from aestan.inverse.exact import warm_up_exact
from aestan.inverse.model import Model
from aestan.inverse.options import require_choice, require_integer
from aestan.inverse.pcn import Pcn, warm_up_pcn
from aestan.inverse.prior import GaussianPrior
from aestan.inverse.result import handed_over
from aestan.inverse.run import Run, extended
from aestan.inverse.runner import Runner
from aestan.inverse.starts import start_chains
from aestan.inverse.storage import claimed
from aestan.inverse.workers import open_workers

_OPTIONS_OF_METHOD = {
    "exact": {"gradient", "coarse_log_likelihood", "coarse_gradient", "coarse_steps", "latent"},
    "pcn": set(),
    "ae-pcn": {"coarse_log_likelihood", "latent", "autoencoder"},
}


@rewords_errors()
def sample(
    prior: GaussianPrior,
    log_likelihood: Callable[[Array], float],
    *,
    method: Literal["exact", "pcn", "ae-pcn"] = "exact",
    gradient: Callable[[Array], ArrayLike] | None = None,
    coarse_log_likelihood: Callable[[Array], float] | None = None,
    coarse_gradient: Callable[[Array], ArrayLike] | None = None,
    coarse_steps: int | None = None,
    latent: int | None = None,
    autoencoder: Literal["pca", "linear", "tanh"] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    thin: int = 1,
    initial: ArrayLike | None = None,
    seed: int | None = None,
    quiet: bool = False,
    cores: int = 1,
    scheduler: Any = None,
    output: str | os.PathLike[str] | None = None,
) -> Any:
    """Sample the posterior of u, given a Gaussian prior and a log-likelihood function.

    Args:
        prior: The prior on u, a vector of D unknowns.
        log_likelihood: Maps u to a number; -inf rules u out. An exception or a NaN rejects the
            proposal, and a warning gives the count.
        method: "exact" moves in a learned subspace and runs pCN on the rest. "pcn" is plain pCN.
            "ae-pcn" is the paper's method, and is approximate.
        gradient: Maps u to the gradient of `log_likelihood`. For "exact".
        coarse_log_likelihood: A cheap stand-in for `log_likelihood`, on the same u. "exact"
            corrects its error by delayed acceptance; "ae-pcn" does not.
        coarse_gradient: The gradient of `coarse_log_likelihood`. For "exact".
        coarse_steps: Sweeps on the coarse model for each fine evaluation.
        latent: The most latent dimensions. By default "exact" chooses, and "ae-pcn" takes D/10.
        autoencoder: The kind that "ae-pcn" trains; "pca" unless given.
        chains: The number of chains.
        draws: Kept draws in each chain.
        warmup: Iterations in each chain for all learning and tuning. None of them is kept.
        thin: Iterations for each kept draw.
        initial: Starting points, of shape (D,) or (chains, D). By default, prior draws.
        seed: The same seed gives the same draws. The result records the one used.
        quiet: Hide the progress bar. Warnings still show.
        cores: Above 1, the chains run in so many processes, each with a copy of the functions.
        scheduler: A Dask address or client, to run the chains there.
        output: A file to save the run in, for `load` and `resume`.

    Returns:
        ArviZ data, with `posterior["u"]` of shape (chains, draws, D). After Ctrl-C it holds the
        draws so far; before the first draw, the KeyboardInterrupt passes through.

    Raises:
        InputError: An option or a shape is wrong, or no chain can start.
    """
    functions = {
        "gradient": gradient,
        "coarse_log_likelihood": coarse_log_likelihood,
        "coarse_gradient": coarse_gradient,
    }
    model = Model(prior, {"log_likelihood": log_likelihood, **functions})
    _check_options(
        method, **functions, coarse_steps=coarse_steps, latent=latent, autoencoder=autoencoder
    )
    for name, count in {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin}.items():
        require_integer(name, count, minimum=0 if name == "warmup" else 1)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    require_integer("seed", seed, minimum=0)
    seed, notes = int(seed), list[str]()
    with claimed(output) as file:
        with (
            open_workers(model, chains, cores, scheduler) as workers,
            tqdm(total=warmup + draws * thin, desc=method, disable=quiet, leave=False) as bar,
        ):
            runner, started = (
                Runner(workers, bar.update),
                start_chains(model, chains, initial, seed),
            )
            if method == "pcn":
                kernel = warm_up_pcn(runner, started, Pcn(), warmup)
            elif method == "ae-pcn":
                size = min(latent or max(1, prior.size // 10), prior.size)
                kernel = warm_up_ae_pcn(
                    runner,
                    started,
                    warmup=warmup,
                    latent=size,
                    kind=autoencoder or "pca",
                    seed=seed,
                )
            else:
                kernel, notes = warm_up_exact(
                    runner,
                    started,
                    warmup=warmup,
                    latent=latent,
                    coarse_steps=coarse_steps,
                    seed=seed,
                )
            known = kernel, started, model.prior_marks(), model.tallies, notes
            run = Run(method, seed, warmup, thin, draws, *known, np.zeros((chains, 0, prior.size)))
            run, cause = extended(run, runner, file.keep)
        return handed_over(run, file, cause)


def _check_options(method: str, **options: object) -> None:
    require_choice("method", method, _OPTIONS_OF_METHOD)
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in _OPTIONS_OF_METHOD[method]:
            raise InputError(f"Method {method!r} has no use for `{name}`. Leave it out.")
        if name in ("coarse_gradient", "coarse_steps") and "coarse_log_likelihood" not in given:
            raise InputError(f"`{name}` needs a coarse model. Give `coarse_log_likelihood` too.")
        if name in ("latent", "coarse_steps"):
            require_integer(name, value, minimum=1)
        if name == "autoencoder":
            require_choice(name, value, ("pca", "linear", "tanh"))
