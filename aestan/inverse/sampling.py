"""`sample`: check the input, start and warm up the chains, draw, judge, and hand over to ArviZ."""

import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from aestan.common.arrays import Array
from aestan.common.errors import AestanWarning, InputError
from aestan.inverse.ae_pcn import warm_up_ae_pcn
from aestan.inverse.chains import Chain, Randomness, State, start_chain
from aestan.inverse.checks import failure_notes, judge
from aestan.inverse.draws import collect
from aestan.inverse.exact import warm_up_exact
from aestan.inverse.likelihood import Guarded, Likelihood
from aestan.inverse.options import finite_array, require_choice, require_integer
from aestan.inverse.pcn import warm_up_pcn
from aestan.inverse.prior import GaussianPrior, covariance_of
from aestan.output.arviz_data import from_groups

_OPTIONS_OF_METHOD = {
    "exact": {"gradient", "coarse_log_likelihood", "coarse_gradient", "coarse_steps", "latent"},
    "pcn": set(),
    "ae-pcn": {"coarse_log_likelihood", "latent", "autoencoder"},
}
_DEFAULT_COARSE_STEPS = 5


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
        coarse_steps: Sweeps on the coarse model for each fine evaluation; 5 unless given.
        latent: The most latent dimensions. By default "exact" chooses, and "ae-pcn" takes D/10.
        autoencoder: The kind that "ae-pcn" trains; "pca" unless given.
        chains: The number of chains, which take turns in this process.
        draws: Kept draws in each chain.
        warmup: Iterations in each chain for all learning and tuning. None of them is kept.
        thin: Iterations for each kept draw.
        initial: Starting points, of shape (D,) or (chains, D). By default, prior draws.
        seed: The same seed gives the same draws. The result records the one used.
        quiet: Hide the progress bar. Warnings still show.

    Returns:
        ArviZ data, with `posterior["u"]` of shape (chains, draws, D). After Ctrl-C it holds the
        draws so far; before the first draw, the KeyboardInterrupt passes through.

    Raises:
        InputError: An option or a shape is wrong, or no chain can start.
    """
    _check_options(
        prior,
        method,
        gradient=gradient,
        coarse_log_likelihood=coarse_log_likelihood,
        coarse_gradient=coarse_gradient,
        coarse_steps=coarse_steps,
        latent=latent,
        autoencoder=autoencoder,
    )
    for name, count in {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin}.items():
        require_integer(name, count, minimum=0 if name == "warmup" else 1)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    require_integer("seed", seed, minimum=0)
    fine, coarse = _guard(prior, log_likelihood, gradient, coarse_log_likelihood, coarse_gradient)
    rng, *chain_rngs = np.random.default_rng(seed).spawn(chains + 1)
    started = _start_chains(prior, fine, coarse, initial, chain_rngs)

    with tqdm(total=warmup + draws * thin, desc=method, disable=quiet, leave=False) as bar:
        if method == "pcn":
            sampler = warm_up_pcn(started, prior.mean, fine, warmup, bar.update)
        elif method == "ae-pcn":
            sampler = warm_up_ae_pcn(
                started,
                prior,
                coarse or fine,
                warmup=warmup,
                latent=min(latent or max(1, prior.size // 10), prior.size),
                kind=autoencoder or "pca",
                rng=rng,
                tick=bar.update,
            )
        else:
            sampler = warm_up_exact(
                started,
                prior,
                fine,
                coarse,
                warmup=warmup,
                latent=latent,
                coarse_steps=coarse_steps or _DEFAULT_COARSE_STEPS,
                rng=rng,
                tick=bar.update,
            )
        kept = collect(sampler, prior.size, draws, thin, bar.update)

    with _uninterrupted():
        verdict = judge(kept, sampler.informed, delayed=method == "exact" and coarse is not None)
        functions = [f for m in (fine, coarse) if m for f in (m.function, m.derivative) if f]
        messages = failure_notes(functions) + verdict.problems
        finished = kept.unknowns.shape[1]
        if finished < draws:
            messages.append(f"Interrupted: each chain holds {finished} of {draws} draws.")
        if method == "ae-pcn":
            messages.append(_approximation_note(prior.size, sampler.settings["latent"], coarse))
        for message in messages:
            warnings.warn(message, AestanWarning, stacklevel=2)

        attrs = {
            "inference_library": "aestan",
            "method": method,
            "approximate": int(method == "ae-pcn"),
            "converged": int(not verdict.problems),
            "interrupted": int(finished < draws),
            "warnings": "\n".join(messages),
            "max_rhat": verdict.max_rhat,
            "min_ess": verdict.min_ess,
            # netCDF has no integer wide enough for every seed.
            "seed": int(seed) if seed < 2**63 else str(seed),
            "warmup": warmup,
            "thin": thin,
            **sampler.settings,
            **{f"{function.name}_calls": function.calls for function in functions},
            **{f"{function.name}_failures": function.failures for function in functions},
        }
        stats = {"total_log_likelihood": kept.log_likelihood, **kept.acceptance}
        return from_groups({"posterior": {"u": kept.unknowns}, "sample_stats": stats}, attrs)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """The draws are made, and a Ctrl-C in the few seconds that hand them over would lose them."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _check_options(prior: object, method: str, **options: object) -> None:
    if not isinstance(prior, GaussianPrior):
        raise InputError(
            f"prior is of type {type(prior).__name__}. Give GaussianPrior(mean, covariance)."
        )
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


def _guard(
    prior: GaussianPrior,
    log_likelihood: Callable[[Array], float],
    gradient: Callable[[Array], ArrayLike] | None,
    coarse_log_likelihood: Callable[[Array], float] | None,
    coarse_gradient: Callable[[Array], ArrayLike] | None,
) -> tuple[Likelihood, Likelihood | None]:
    def vector(name: str, function: Callable[[Array], ArrayLike] | None) -> Guarded | None:
        return None if function is None else Guarded(name, function, (prior.size,))

    fine = Likelihood(Guarded("log_likelihood", log_likelihood), vector("gradient", gradient))
    if coarse_log_likelihood is None:
        return fine, None
    coarse = Guarded("coarse_log_likelihood", coarse_log_likelihood)
    return fine, Likelihood(coarse, vector("coarse_gradient", coarse_gradient), fallback=fine)


def _start_chains(
    prior: GaussianPrior,
    fine: Likelihood,
    coarse: Likelihood | None,
    initial: ArrayLike | None,
    rngs: list[np.random.Generator],
) -> list[Chain]:
    """Start where the fine model is finite. The states hold the cheapest model's value."""
    starts: list[Array | None] = [None] * len(rngs)
    if initial is not None:
        points, shape = finite_array("initial point", initial), (len(rngs), prior.size)
        if points.shape not in (shape, shape[1:]):
            raise InputError(f"initial has shape {points.shape}. Give {shape[1:]} or {shape}.")
        starts = list(np.broadcast_to(points, shape))
    chains = [
        start_chain(prior.mean, fine, Randomness(rng, covariance_of(prior).draw), start)
        for rng, start in zip(rngs, starts, strict=True)
    ]
    for chain in chains:
        position = chain.state.position
        # A gradient of the wrong shape should stop the run now, not part way through it.
        fine.gradient(position)
        if coarse is not None:
            chain.state = State(position, coarse(position))
            coarse.gradient(position)
    if coarse is not None and coarse.function.failures == len(chains):
        raise InputError(
            "coarse_log_likelihood has no finite value at any starting point: it "
            f"{coarse.function.first_failure}. It takes the same vector of shape ({prior.size},) "
            "as log_likelihood, and must map that to its own mesh."
        ) from coarse.function.first_error
    return chains


def _approximation_note(size: int, latent: float, coarse: Likelihood | None) -> str:
    return (
        f"AE-pCN is approximate: its draws lie on a surface of {latent} dimensions among {size}, "
        "so intervals tend to be too narrow."
        + (" The coarse model's error is not corrected." if coarse else "")
        + " Use method='exact' for inference."
    )
