"""The closing summary, in words that a statistician can act on."""

import textwrap
from pathlib import Path

import numpy as np

from aestan.common.wording import reworded
from aestan.output import estimates
from aestan.output.labels import labelled, one_line
from aestan.storage.groups import APPROXIMATE
from aestan.storage.record import Record

_MAIN_VALUES = 8
_ROUTINE = ("", "as asked", "no latent size is both right and faster")


def verdict_line(record: Record) -> str:
    if not record.account.complete:
        return f"INCOMPLETE: {_how_far(record)}."
    if record.verdict.failures:
        return "FAILED: do not use these draws."
    if record.settings.approximate:
        return "APPROXIMATE: the chains mixed, but these draws are not the posterior."
    if record.is_cut_short:
        return f"Passed, but cut short by the time limit at {_how_far(record)}."
    return "Passed, with warnings." if record.verdict.warnings else "Passed."


def _how_far(record: Record) -> str:
    if record.settings.ess:
        return f"{record.draws} draws per chain, on the way to an ESS of {record.settings.ess}"
    return f"{record.draws} of {record.settings.draws} draws per chain"


def cautions(record: Record) -> list[str]:
    """All that must reach the user, the gravest first."""
    if not record.account.complete:
        stop = f"The run is incomplete, at {_how_far(record)}. "
        first = [stop + "If it has stopped, continue it with `aestan resume`."]
    elif record.is_cut_short:
        stop = f"The time limit ended the run at {_how_far(record)}. "
        first = [stop + "Continue it with `aestan resume`, or fit with a larger --max-time."]
    else:
        first = []
    approximate = [APPROXIMATE] * record.settings.approximate
    found = record.verdict.failures + record.verdict.warnings
    return [labelled(reworded(text), record.layout) for text in first + approximate + found]


def facts(record: Record) -> dict[str, str]:
    account, verdict, settings = record.account, record.verdict, record.settings
    rows = {
        "Method": _method(record),
        "Latent size": _latent_size(record),
        "Learned": _learned(record),
        "Draws": f"{settings.chains} chains x {record.draws}, seed {settings.seed}"
        + f", one in {settings.thin} kept" * (settings.thin > 1)
        + f", for an ESS of {settings.ess}" * bool(settings.ess),
        "Engine": account.engine_description,
    }
    if verdict.acceptance is not None:
        shape = "" if verdict.pareto_k is None else f", Pareto k {verdict.pareto_k:.2f}"
        rows["Acceptance"] = f"{verdict.acceptance:.2f}{shape}"
    if verdict.rhat is not None:
        rows["Worst R-hat"] = labelled(f"{verdict.rhat:.3f} ({verdict.rhat_name})", record.layout)
        rows["Worst ESS"] = labelled(
            f"bulk {verdict.ess_bulk:.0f} ({verdict.ess_bulk_name}), "
            f"tail {verdict.ess_tail:.0f} ({verdict.ess_tail_name})",
            record.layout,
        )
    rows["Divergences"] = str(verdict.divergences)
    stages = ", ".join(f"{name} {s:.1f}" for name, s in account.seconds.items() if s >= 0.05)
    rows["Time"] = f"{sum(account.seconds.values()):.1f} s: {stages}".rstrip(": ")
    return {name: text for name, text in rows.items() if text}


def summary_text(record: Record, path: Path | None) -> str:
    rows = [(f"  {name:<13}", text) for name, text in facts(record).items()]
    rows += [(f"  {'File':<13}", str(path))] * bool(path)
    rows += [("Note: ", reworded(note)) for note in record.account.notes]
    return "\n".join([verdict_line(record), *(wrapped(lead, text) for lead, text in rows)])


def main_estimates(record: Record) -> str:
    """To follow the summary. A failed fit gets none, so that nobody copies them."""
    if record.verdict.failures or not (shown := estimates.main_values(record, _MAIN_VALUES)):
        return ""
    rest = sum(values[0, 0].size for values in record.shown.values()) - len(shown)
    table = estimates.as_text(estimates.rows(shown, record.layout, estimates.BRIEF))
    return f"\n\n{table}" + f"\n... and {rest:,} more, which `summary` shows." * (rest > 0)


def wrapped(lead: str, text: str) -> str:
    """A path or an option is never split."""
    return textwrap.fill(
        one_line(text),
        estimates.WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _method(record: Record) -> str:
    account, plan = record.account, record.plan
    count = f"{account.dimension:,} parameter{'s' * (account.dimension != 1)}"
    if account.generated_from:
        seed = "" if account.generated_seed is None else f" with seed {account.generated_seed}"
        return f"Generated quantities{seed}, at the draws of {account.generated_from}."
    if not account.dimension:
        return "Generated quantities alone: the model has no parameters."
    if record.settings.approximate:
        done = f"The {count} were sampled on the decoder's surface, which is approximate."
    elif plan.method == "latent":
        done = f"Stan sampled {plan.size} directions of the {count}, and aestan drew the others."
    elif plan.stan_adapts:
        done = f"Stan sampled the {count} as your program has them."
    else:
        done = f"Stan sampled the {count} in coordinates that aestan learned."
    if (walk := record.state.walk) and walk.split:
        done += " Between its transitions came steps of split HMC."
    why = "" if plan.reason in _ROUTINE else f" {plan.reason[0].upper()}{plan.reason[1:]}."
    return f"{done}{why} ({plan.method})"


def _latent_size(record: Record) -> str:
    if not (plan := record.plan).size:
        return ""
    weights = "closed-form weights, which Keras did not beat" if plan.training else "closed form"
    if plan.training and plan.training.improved:
        gain = 1 - min(plan.training.held_out) / plan.training.held_out[0]
        weights = f"trained by Keras, to a held-out loss {gain:.1%} below the closed form's"
    kind = "tanh" if record.settings.autoencoder == "tanh" else "linear"
    return f"{plan.size}; {kind}, {weights}"


def _learned(record: Record) -> str:
    account = record.account
    parts = [f"reused from {account.like}"] * bool(account.like)
    parts += dict.fromkeys(layer.summary for layer in record.plan.stack.layers if layer.summary)
    if account.folded:
        parts.append(f"{account.folded} is folded into the design")
    kept = record.state.planned_reduction.encode(np.zeros(account.dimension)).size
    if kept < account.dimension:
        parts.append(f"{account.dimension - kept} directions are drawn exactly from the prior")
    return "; ".join(parts)
