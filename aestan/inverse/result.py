"""From a run to ArviZ data, with its verdict and warnings."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from aestan.common.warning import warn
from aestan.inverse.checks import failure_notes, judge
from aestan.inverse.run import Run
from aestan.inverse.storage import Output
from aestan.output.arviz_data import from_groups


def handed_over(run: Run, output: Output, cause: str = "") -> Any:
    """`cause` is what stopped the run, if that was an error."""
    with _uninterrupted():
        verdict = judge(run)
        messages = run.notes + failure_notes(run.tallies) + verdict.problems
        if run.draws < run.wanted:
            held = f"Interrupted: each chain holds {run.draws} of {run.wanted} draws. {cause}"
            messages.append(held.strip())
        if run.method == "ae-pcn":
            messages.append(_approximation_note(run))
        attributes = {
            "inference_library": "aestan",
            "method": run.method,
            "approximate": int(run.method == "ae-pcn"),
            "converged": int(not verdict.problems),
            "interrupted": int(run.draws < run.wanted),
            "warnings": "\n".join(messages),
            "max_rhat": verdict.max_rhat,
            "min_ess": verdict.min_ess,
            # netCDF has no integer wide enough for every seed.
            "seed": run.seed if run.seed < 2**63 else str(run.seed),
            "warmup": run.warmup,
            "thin": run.thin,
            **({} if run.kernel.latent is None else {"latent": run.kernel.latent}),
            **{name: step.beta for name, step in run.chains[0].steps.items()},
            **{f"{name}_calls": tally.calls for name, tally in run.tallies.items()},
            **{f"{name}_failures": tally.failures for name, tally in run.tallies.items()},
        }
        output.save(run, attributes)
        for message in messages:
            warn(message)
        groups = {"posterior": {"u": run.unknowns}, "sample_stats": run.stats}
        return from_groups(groups, attributes)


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


def _approximation_note(run: Run) -> str:
    is_coarse = "coarse_log_likelihood" in run.tallies
    return (
        f"AE-pCN is approximate: its draws lie on a surface of {run.kernel.latent} dimensions "
        f"among {run.unknowns.shape[2]}, so intervals tend to be too narrow."
        + " The coarse model's error is not corrected." * is_coarse
        + " Use method='exact' for inference."
    )
