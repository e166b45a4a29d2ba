"""`load` and `resume`: a saved run read back, or taken further."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.common.wording import rewords_errors
from aestan.inverse.model import Model
from aestan.inverse.options import require_integer
from aestan.inverse.prior import GaussianPrior
from aestan.inverse.result import handed_over
from aestan.inverse.run import Run, extended
from aestan.inverse.runner import Runner
from aestan.inverse.storage import Output, claimed, read_run
from aestan.inverse.workers import open_workers
from aestan.storage.files import latest_path, output_path


def load(file: str | os.PathLike[str]) -> Any:
    """The ArviZ data of a run that `sample` saved, with its warnings."""
    return handed_over(read_run(Path(file)), Output(None))


@rewords_errors()
def resume(
    file: str | os.PathLike[str],
    prior: GaussianPrior,
    log_likelihood: Callable[[Array], float],
    *,
    gradient: Callable[[Array], ArrayLike] | None = None,
    coarse_log_likelihood: Callable[[Array], float] | None = None,
    coarse_gradient: Callable[[Array], ArrayLike] | None = None,
    draws: int | None = None,
    cores: int = 1,
    scheduler: Any = None,
    quiet: bool = False,
) -> Any:
    """Finish a saved run, or extend it to `draws` in each chain, with no new warm-up.

    A file holds no code, so give the prior and the functions that `sample` had.
    """
    path = output_path(Path(file))
    functions = {
        "log_likelihood": log_likelihood,
        "gradient": gradient,
        "coarse_log_likelihood": coarse_log_likelihood,
        "coarse_gradient": coarse_gradient,
    }
    model = Model(prior, functions)
    with claimed(path) as output:
        run = read_run(latest_path(path))
        wanted = run.wanted if draws is None else draws
        require_integer("draws, the new total,", wanted, minimum=run.draws)
        with open_workers(model, len(run.chains), cores, scheduler) as workers:
            _require_same(path, run, model.uncounted())
            model.count(run.tallies)
            run = replace(run, wanted=wanted, tallies=model.tallies)
            total = (wanted - run.draws) * run.thin
            with tqdm(total=total, desc=run.method, disable=quiet, leave=False) as bar:
                run, cause = extended(run, Runner(workers, bar.update), output.keep)
        return handed_over(run, output, cause)


def _require_same(path: Path, run: Run, model: Model) -> None:
    remedy = "Give what `sample` had, or start a new run."
    if run.tallies.keys() != model.tallies.keys():
        raise InputError(f"{path} was sampled with {', '.join(run.tallies)}. {remedy}")
    marks = model.prior_marks()
    if marks.shape != run.prior_marks.shape or not np.allclose(marks, run.prior_marks, atol=0):
        raise InputError(f"The prior has changed since {path} was made. {remedy}")
    for chain in run.chains:
        state = chain.state
        pairs = [(run.kernel.likelihood(model), state), (model.cheap, state.coarse or state)]
        for likelihood, own in pairs:
            now = likelihood(run.kernel.decode(own.position))
            if not np.isclose(now, own.log_likelihood, rtol=1e-9, atol=1e-3):
                name = likelihood.function.name
                raise InputError(f"{name} has changed since {path} was made. {remedy}")
