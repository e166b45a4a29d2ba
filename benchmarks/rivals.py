"""The rivals, each as a lean command that loads, samples and saves the parameters' draws.

They do not import aestan, and compute no diagnostics, so their times are as low as can be.
"""

import argparse
import json
import resource
import time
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
    model = stanli.Model(stan_file=run.model, data=run.data, fast_math=run.fast_math)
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


def for_nutpie(code: str, data: str, seed: int) -> Any:
    """nutpie calls stanli's BridgeStan interface, with no Python between."""
    import nutpie
    from nutpie.compile_stan import CompiledStanModel

    manifest = {"name": "m", "build_id": stanli.build_id(), "mir": stanli.stan_to_mir(code)}
    payload = f'{{"__stanli": {json.dumps(manifest)},{data[1:]}'
    library = nutpie._lib.StanLibrary(stanli._lib._name)
    model = nutpie._lib.StanModel(library, {}, {}, {}, seed, payload, None)
    return CompiledStanModel(
        _coords={}, dims={}, data=None, code=code, library=library, model=model
    )


def nutpie(run: argparse.Namespace) -> dict[str, Any]:
    """Low-rank adaptation."""
    import nutpie
    import pyarrow

    compiled = for_nutpie(run.model.read_text(), run.data.read_text(), run.seed)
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
    chains = [pyarrow.record_batch(chain) for chain in trace.get_arrow_trace()[0]]
    names, columns = [], []
    for name in chains[0].column_names:  # the parameters come first
        shape = compiled.shapes[name]
        indices = [",".join(str(i + 1) for i in index) for index in np.ndindex(*shape)]
        names += [f"{name}[{index}]" if shape else name for index in indices]
        values = [chain[name][-run.draws :] for chain in chains]
        flat = [(own.flatten() if shape else own).to_numpy() for own in values]
        columns.append(np.reshape(flat, (run.chains, run.draws, -1)))
        if len(names) == run.parameters:
            break
    return {"draws": np.concatenate(columns, axis=2), "names": names}


def walnutpie(run: argparse.Namespace) -> dict[str, Any]:
    """Its defaults, but that it may not stop before the last draw."""
    import walnutpie

    model = stanli.bridgestan_model(stan_file=run.model, data=run.data, seed=run.seed)
    names = [_bracketed(name) for name in model.param_names()]
    lengths = {"min_sampling_iter": run.draws, "max_sampling_iter": run.draws}
    chains = walnutpie.walnuts_stan(model, num_chains=run.chains, seed=run.seed, **lengths)
    return {"draws": np.stack([chain.data[:, : len(names)] for chain in chains]), "names": names}


def _bracketed(dotted: str) -> str:
    name, *indices = dotted.split(".")
    return f"{name}[{','.join(indices)}]" if indices else name


def main() -> None:
    rivals = {rival.__name__: rival for rival in (stan, whitened, nutpie, walnutpie)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rival", choices=rivals)
    for name in ("model", "data", "output"):
        parser.add_argument(name, type=Path)
    for name, default in (("seed", 1), ("chains", 4), ("warmup", 1000), ("draws", 1000)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--head-start", type=Path, help="posterior draws, for stan")
    parser.add_argument("--fast-math", action="store_true", help="for stan")
    parser.add_argument("--parameters", type=int, help="how many columns to keep, for nutpie")
    parser.add_argument("--cpu-limit", type=int, help="seconds, after which the system stops it")
    run = parser.parse_args()
    if run.cpu_limit:
        resource.setrlimit(resource.RLIMIT_CPU, (run.cpu_limit, run.cpu_limit))
    np.savez(run.output, **rivals[run.rival](run))


if __name__ == "__main__":
    main()
