"""The closing summary, in words that a statistician can act on."""

from pathlib import Path

import numpy as np

from aestan.storage.groups import APPROXIMATE
from aestan.storage.record import Record


def verdict_line(record: Record) -> str:
    if not record.account.complete:
        return f"INCOMPLETE: {record.draws} of {record.settings.draws} draws per chain."
    if record.verdict.failures:
        return "FAILED: do not use these draws."
    if record.settings.approximate:
        return "APPROXIMATE: the chains mixed, but these draws are not the posterior."
    return "Passed, with warnings." if record.verdict.warnings else "Passed."


def cautions(record: Record) -> list[str]:
    """All that must reach the user, the gravest first."""
    if not record.account.complete:
        stop = f"The run stopped at {record.draws} of {record.settings.draws} draws per chain. "
        first = [stop + "Continue it with `aestan resume`."]
    else:
        first = []
    approximate = [APPROXIMATE] * record.settings.approximate
    return first + approximate + record.verdict.failures + record.verdict.warnings


def facts(record: Record) -> dict[str, str]:
    account, verdict, settings = record.account, record.verdict, record.settings
    plan = record.plan
    rows = {
        "Method": f"{plan.method}{' (approximate)' * settings.approximate}: {plan.reason}",
        "Latent size": _latent_size(record),
        "Engine": account.engine_description,
        "Draws": f"{settings.chains} chains x {record.draws}, seed {settings.seed}",
        "Acceptance": "every draw is kept (no correction is needed)",
    }
    if verdict.acceptance is not None:
        shape = "" if verdict.pareto_k is None else f", Pareto k {verdict.pareto_k:.2f}"
        rows["Acceptance"] = f"{verdict.acceptance:.2f}{shape}"
    if verdict.rhat is not None:
        rows["Worst R-hat"] = f"{verdict.rhat:.3f} ({verdict.rhat_name})"
        rows["Worst ESS"] = (
            f"bulk {verdict.ess_bulk:.0f} ({verdict.ess_bulk_name}), "
            f"tail {verdict.ess_tail:.0f} ({verdict.ess_tail_name})"
        )
    rows["Divergences"] = str(verdict.divergences)
    stages = ", ".join(f"{name} {seconds:.1f}" for name, seconds in account.seconds.items())
    rows["Time"] = f"{sum(account.seconds.values()):.1f} s: {stages}"
    return rows


def summary_text(record: Record, path: Path | None) -> str:
    rows = facts(record) | ({"File": str(path)} if path else {})
    lines = [verdict_line(record), *(f"  {name:<13}{text}" for name, text in rows.items())]
    return "\n".join(lines + [f"Note: {note}" for note in record.account.notes])


def _latent_size(record: Record) -> str:
    account, plan = record.account, record.plan
    parts = [f"{plan.size} of {account.dimension} parameters"]
    if plan.size:
        kind = "tanh" if record.settings.autoencoder == "tanh" else "linear"
        weights = "closed form, which Keras did not beat" if plan.training else "closed form"
        parts.append(
            f"{kind}, {'trained by Keras' if plan.training and plan.training.improved else weights}"
        )
    parts += dict.fromkeys(layer.summary for layer in plan.stack.layers if layer.summary)
    if account.folded:
        parts.append(f"{account.folded} folded into the design")
    kept = record.state.planned_reduction.encode(np.zeros(account.dimension)).size
    if kept < account.dimension:
        parts.append(f"{account.dimension - kept} directions drawn exactly from the prior")
    return "; ".join(parts)
