"""The rivals, each as a lean command that loads, samples and saves the parameters' draws.

They do not import aestan, and compute no diagnostics, so their times are as low as can be.
"""

import argparse
import ctypes
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import stanli

WHITENED = """
data { int N; int D; matrix[N, D] X; array[N] int y; vector[D] mode; matrix[D, D] root; }
transformed data { matrix[N, D] turned = X * root; vector[N] shift = X * mode; }
parameters { vector[D] white; }
model { y ~ bernoulli_logit_glm(turned, shift, white); mode + root * white ~ normal(0, 10); }
"""


def stan(run: argparse.Namespace) -> dict[str, Any]:
    model = stanli.Model(stan_file=run.model, data=run.data)
    given = {}
    if run.head_start:  # its parameters are in the order of their names
        draws = np.load(run.head_start)[..., np.argsort(np.argsort(model.constrained_names))]
        given = {"inits": draws[: run.chains, -1], "inv_metric": draws.var(axis=(0, 1))}
    began = time.perf_counter()
    fit = model.sample(
        seed=run.seed,
        chains=run.chains,
        warmup=run.warmup,
        samples=run.draws,
        save_warmup=run.warmup < 1000,  # a shortened run is scaled by its counts of gradients
        refresh=0,
        **given,
    )
    return {
        "draws": fit.draws()[:, -run.draws :, : len(model.constrained_names)],
        "names": model.constrained_names,
        "steps": fit.sampler_stats[..., stanli.SAMPLER_COLUMNS.index("n_leapfrog__")],
        "sampling_seconds": time.perf_counter() - began,
    }


def whitened(run: argparse.Namespace) -> dict[str, Any]:
    """The logistic regression in coordinates whitened by the Hessian at the mode: a reference."""
    data = json.loads(run.data.read_text())
    design, labels = np.array(data["X"]), np.array(data["y"])
    mode = np.zeros(data["D"])
    for _ in range(25):
        chance = 1 / (1 + np.exp(-design @ mode))
        hessian = design.T * (chance * (1 - chance)) @ design + np.eye(len(mode)) / 100
        mode += np.linalg.solve(hessian, design.T @ (labels - chance) - mode / 100)
    root = np.linalg.cholesky(np.linalg.inv(hessian))
    model = stanli.Model(stan_code=WHITENED, data=data | {"mode": mode, "root": root})
    fit = model.sample(seed=run.seed, warmup=run.warmup, samples=run.draws, refresh=0)
    names = [f"beta[{i + 1}]" for i in range(len(mode))]
    return {"draws": mode + fit.draws() @ root.T, "names": names}


def nutpie(run: argparse.Namespace) -> dict[str, Any]:
    """Low-rank adaptation, on stanli's thread-safe gradient, which releases Python's lock."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    library, pointer = stanli._lib, ctypes.c_void_p

    def bound(name: str, result: Any, *arguments: Any) -> Any:
        return ctypes.CFUNCTYPE(result, *arguments)((name, library))

    flagged = (ctypes.c_int, pointer, ctypes.c_bool, ctypes.c_bool, *[pointer] * 4)
    gradient_at = bound("bs_log_density_gradient", *flagged)
    constrain = bound("bs_param_constrain", *flagged)
    manifest = {"build_id": stanli.build_id(), "mir": stanli.stan_to_mir(run.model.read_text())}
    payload = f'{{"__stanli": {json.dumps(manifest | {"name": "m"})},{run.data.read_text()[1:]}'
    construct = bound("bs_model_construct", pointer, ctypes.c_char_p, ctypes.c_uint, pointer)
    model = construct(payload.encode(), 1, None)
    size = bound("bs_param_unc_num", ctypes.c_int, pointer)(model)
    listed = bound("bs_param_names", ctypes.c_char_p, pointer, ctypes.c_bool, ctypes.c_bool)
    names = [stanli._bracket(name) for name in listed(model, False, False).decode().split(",")]

    def make_density() -> Callable[..., Any]:
        point, slope, value = np.empty(size), np.empty(size), ctypes.c_double()
        places = (point.ctypes.data, ctypes.addressof(value), slope.ctypes.data, None)

        def density(x: Any) -> tuple[float, Any]:
            point[:] = x
            failed = gradient_at(model, True, True, *places)
            return -np.inf if failed else value.value, slope

        return density

    def make_expand(*_: Any) -> Callable[..., Any]:
        def expand(x: Any) -> dict[str, Any]:
            values = np.empty(len(names))
            constrain(model, False, False, x.ctypes.data, values.ctypes.data, None, None)
            return {"values": values}

        return expand

    compiled = from_pyfunc(
        size, make_density, make_expand, [np.dtype(float)], [(len(names),)], ["values"]
    )
    trace = nutpie.sample(
        compiled,
        chains=run.chains,
        draws=run.draws,
        seed=run.seed,
        low_rank_modified_mass_matrix=True,
        save_warmup=False,
        progress_bar=False,
        return_raw_trace=True,
    )
    chains = [chain["values"].flatten().to_numpy() for chain in trace.get_arrow_trace()[0]]
    draws = np.reshape(chains, (run.chains, -1, len(names)))[:, -run.draws :]
    return {"draws": draws, "names": names}


def main() -> None:
    rivals = {rival.__name__: rival for rival in (stan, whitened, nutpie)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rival", choices=rivals)
    for name in ("model", "data", "output"):
        parser.add_argument(name, type=Path)
    for name, default in (("seed", 1), ("chains", 4), ("warmup", 1000), ("draws", 1000)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--head-start", type=Path, help="posterior draws, for stan")
    run = parser.parse_args()
    np.savez(run.output, **rivals[run.rival](run))


if __name__ == "__main__":
    main()
