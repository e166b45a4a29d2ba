"""`aestan report`: one HTML page, with no script and nothing to fetch."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from aestan.autoencoder.network import Autoencoder
from aestan.common.arrays import Array
from aestan.common.errors import AestanError
from aestan.common.templates import render
from aestan.diagnostics import check
from aestan.diagnostics.convergence import Convergence, convergence
from aestan.diagnostics.gathering import gathering
from aestan.output import charts, estimates
from aestan.output.charts import Figures, captioned
from aestan.output.fitted_data import fitted_data
from aestan.output.highlights import Highlight, highlights, tabled, whole
from aestan.output.labels import coordinate_names, labelled, selected
from aestan.output.pairs import divergent_pairs, slow_pairs
from aestan.output.report_checks import model_checks
from aestan.output.summary import cautions, facts, verdict_line
from aestan.sampling.plan import Plan
from aestan.stan.columns import as_table
from aestan.storage.files import check_writable, write_atomically
from aestan.storage.record import Layout, Record

_ESTIMATES, _CHOSEN = 36, 1000  # rows of the table, unasked and asked
_DENSITIES, _FORESTS, _INTERVALS = 8, 6, 30
_FEWEST_FOR_A_HISTOGRAM = 5
_TRACES, _TRACED_CHAINS = 4, 8
_DIRECTIONS, _PER_DIRECTION = 8, 4
_PROGRAM_CHARACTERS = 300_000


def write_report(
    record: Record,
    path: Path,
    fit_file: Path | None,
    vars: str | Sequence[str] | None,
    data: Mapping[str, Any] | None,
) -> None:
    account = record.account
    check_writable(path, (fit_file or "", account.model_path, account.data_path or ""))
    page = report_html(record, vars, cache(lambda: fitted_data(record, fit_file, data)))
    try:
        write_atomically(path, page.encode(errors="replace"))
    except OSError as error:
        raise AestanError(f"Cannot write {path}: {error.strerror}. The fit is unchanged.") from None


def report_html(
    record: Record, vars: str | Sequence[str] | None, data: Callable[[], Mapping[str, Any]]
) -> str:
    account, plan, layout = record.account, record.plan, record.layout
    names, table = as_table(record.parameters or record.variables)
    names, found = [labelled(name, layout) for name in names], convergence(table)
    shown = whole(selected(record, vars)) if vars else highlights(record)
    main = tabled(shown, _CHOSEN if vars else _ESTIMATES, new_first=bool(account.generated_from))
    arrays = [one for one in shown if len(one.places) > 1]
    lone = {one.name for one in shown if len(one.places) == 1}
    kept = {one.name for one in shown}
    dense = sorted(main, key=lambda name: name.partition("[")[0] not in lone and name not in lone)
    program = record.program or record.source
    return render(
        "report.html.j2",
        title=Path(account.model_path).name or "Stan code",
        verdict=verdict_line(record),
        good=account.complete and not record.verdict.failures and not record.settings.approximate,
        cautions=cautions(record),
        account=account,
        estimates=estimates.rows(main, layout) if main else [],
        values=sum(values[0, 0].size for values in record.shown.values()),
        left_out=[] if vars else [name for name in record.shown if name not in kept],
        intervals=_intervals(arrays if vars else arrays[:_FORESTS], layout),
        densities=captioned(
            (labelled(name, layout), charts.densities(main[name][:_TRACED_CHAINS]))
            for name in dense[: max(_DENSITIES, len(lone) if vars else 0)]
        ),
        checks=model_checks(record, data),
        has_diverged=_has_diverged(record),
        pairs=_pairs(record, names, table, found),
        mixing=_mixing(found, len(table)),
        traces=_traces(names, table, found),
        facts=facts(record),
        learning=_learning(plan),
        directions=_loadings(record, plan.autoencoder) if plan.autoencoder and plan.size else [],
        program=program[:_PROGRAM_CHARACTERS],
        program_is_cut=len(program) > _PROGRAM_CHARACTERS,
    )


def _intervals(shown: list[Highlight], layout: Layout) -> Figures:
    figures = []
    for one in shown:
        count = len(one.places)
        columns = one.columns(np.unique(np.linspace(0, count - 1, _INTERVALS).round().astype(int)))
        labels = [labelled(name, layout)[len(one.name) + 1 : -1] for name in columns]
        part = f", {len(columns)} of its {count:,} values" * (len(columns) < count)
        draws = np.column_stack([values.ravel() for values in columns.values()])
        figures.append((one.name + part, charts.intervals(labels, draws)))
    return captioned(figures)


def _has_diverged(record: Record) -> bool:
    return bool(record.stats and check.divergence_counts(record.stats).any())


def _pairs(record: Record, names: list[str], table: Array, found: Convergence) -> Figures:
    """Where the divergences are, or else how the chains of a failed run lie."""
    diverged: Array | None
    if not record.parameters:
        return []
    if _has_diverged(record):
        counts = check.divergence_counts(record.stats)
        sizes, diverged = [own[0, 0].size for own in record.parameters.values()], counts > 0
        numbered = as_table(record.parameters)[0]
        region = gathering(numbered, table, counts)
        named = numbered.index(region.name) if region else None
        chosen = divergent_pairs(table, sizes, diverged, named)
    else:
        diverged, table = None, table[:_TRACED_CHAINS]
        chosen = slow_pairs(table, found.ess_bulk) if record.verdict.failures else []
    return captioned(
        (
            f"{names[down]} against {names[across]}",
            charts.scatter(table[..., across], table[..., down], names[across], diverged),
        )
        for across, down in chosen
    )


def _mixing(found: Convergence, chains: int) -> Figures:
    if len(found.rhat) < _FEWEST_FOR_A_HISTOGRAM:
        return []
    rhats = {"warns": check.RHAT_WARNS, "fails": check.RHAT_FAILS}
    sizes = {"warns": check.ESS_PER_CHAIN_WARNS * chains, "fails": check.ESS_FAILS}
    return captioned(
        (f"{name} of all parameters", charts.histogram(values, name, marks))
        for name, values, marks in (
            ("R-hat", found.rhat, rhats),
            ("Bulk ESS", found.ess_bulk, sizes),
        )
    )


def _traces(names: list[str], table: Array, found: Convergence) -> Figures:
    """The parameters with the highest R-hat, and with the lowest ESS."""
    pairs = zip(np.argsort(-found.rhat)[:_TRACES], np.argsort(found.ess_bulk), strict=False)
    worst = list(dict.fromkeys(int(column) for pair in pairs for column in pair))[:_TRACES]
    return captioned(
        (
            f"{names[at]}: R-hat {found.rhat[at]:.3f}, ESS {found.ess_bulk[at]:.0f}",
            charts.traces(table[:_TRACED_CHAINS, :, at]),
        )
        for at in worst
    )


def _learning(plan: Plan) -> Figures:
    figures = []
    if plan.misfit is not None and plan.size:
        caption = "Misfit: how far the directions left out are from independent normals"
        marks = {"chosen": plan.size}, {"enough for latent": 1.0}
        figures.append((caption, charts.falling({"": (0, plan.misfit)}, "latent size", *marks)))
    if training := plan.training:
        losses = {"training": (1, training.loss), "held out": (0, training.held_out)}
        kept = {"kept": int(np.argmin(training.held_out))}
        caption = "Keras's loss. Epoch 0 is the closed form"
        figures.append((caption, charts.falling(losses, "epoch", kept, {})))
    return captioned(figures)


def _loadings(record: Record, autoencoder: Autoencoder) -> list[list[tuple[str, float, bool]]]:
    """For each leading direction, the parameters with the largest shares of it, and their signs.

    A share goes by the decoder's weight times the encoder's, which has no units.
    """
    encode, decode = autoencoder.encode, autoencoder.decode
    origin = np.zeros(autoencoder.latent)
    outward = decode.jacobian(origin)[:, :_DIRECTIONS].T
    shares = np.abs(outward * encode.jacobian(decode(origin))[:_DIRECTIONS])
    shares /= shares.sum(axis=1, keepdims=True)
    names = [labelled(name, record.layout) for name in coordinate_names(record)]
    return [
        [
            (names[at], float(share[at]), bool(weights[at] > 0))
            for at in np.argsort(-share)[:_PER_DIRECTION]
        ]
        for share, weights in zip(shares, outward, strict=True)
    ]
