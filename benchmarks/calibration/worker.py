"""Run the jobs on standard input, one per line, and answer each with a line.

But for `--split`, this script uses only aestan's public interface, so it runs against any checkout.
"""

import json
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.clock import cpu_seconds

CHAINS = 4
Run = tuple[
    dict[str, Any], list[str], str
]  # (chains, draws, ...) by variable, warnings, and what ran


def with_aestan(job: dict[str, Any], model: Path) -> Run:
    import aestan

    if Path(aestan.__file__).parents[1] != Path(job["checkout"]):
        sys.exit(f"aestan came from {aestan.__file__}")
    options = job["options"] | ({"inits": job["inits"]} if job["inits"] else {})
    if options.pop("split", False):
        from aestan.sampling import splitting

        splitting.LEAST_GAIN = 0
    options = {"engine": "embedded"} | options
    fit = aestan.fit(model, job["data"], seed=job["seed"], quiet=True, **options)
    told = fit.warnings or ["The check failed."] * (not fit.ok)
    by_chain = {
        name: np.stack(np.split(values, CHAINS)) for name, values in fit.stan_variables().items()
    }
    return by_chain, told, f"{fit.method} {fit.latent}"


def with_stan(job: dict[str, Any], model: Path) -> Run:
    """Stan's defaults, and the warnings that its interfaces give."""
    import stanli

    loaded = stanli.Model(stan_file=model, data=job["data"])
    starts = np.array([np.hstack(list(values.values())) for values in job["inits"]])
    # The start of the first chain often settles it, and such runs are the slowest by far.
    for chains, draws in ((1, 50), (CHAINS, 1000)):
        inits = starts[:chains] if len(starts) else None
        fit = loaded.sample(chains=chains, samples=draws, seed=job["seed"], inits=inits, refresh=0)
        if fit.divergences.any() or fit.max_treedepth_hits.any():
            return {}, ["divergences" if fit.divergences.any() else "maximum tree depth"], "stan"
    summary = fit.summary()
    checks = {
        "E-BFMI": fit.ebfmi().min() >= 0.3,
        # A constant, as in a Cholesky factor, has neither.
        "R-hat": np.nanmax(summary.r_hat) <= 1.01,
        "ESS": np.nanmin([summary.ess_bulk, summary.ess_tail]) >= 100 * CHAINS,
    }
    variables = {name: fit.draws(name) for name in fit.variables}
    return variables, [name for name, passed in checks.items() if not passed], "stan"


def answer(job: dict[str, Any]) -> dict[str, Any]:
    model = Path(job["output"]).with_suffix(".stan")
    model.write_text(job["program"])
    try:
        variables, told, how = (with_aestan if "checkout" in job else with_stan)(job, model)
    except Exception as error:
        return {"told": [f"Error: {error}"], "how": "error"}
    if variables:
        judged = {}
        for label, (name, columns, combinations) in job["quantities"].items():
            values = variables[name]
            values = values.reshape(*values.shape[:2], -1)
            judged[label] = (
                values @ np.array(combinations).T if combinations else values[..., :columns]
            )
        np.savez(job["output"], **judged)
    return {"told": told, "how": how}


def main() -> None:
    warnings.simplefilter("ignore")
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever Stan prints must not pass for an answer
    for line in sys.stdin:
        job, began = json.loads(line), cpu_seconds()
        signal.setitimer(signal.ITIMER_PROF, job["limit"])  # its signal ends the process
        found = answer(job) | {"seconds": cpu_seconds() - began}
        print(json.dumps(found), file=answers, flush=True)
    os._exit(0)  # the interpreter's teardown races with native threads


if __name__ == "__main__":
    main()
