"""`aestan report`: one HTML page, with no script and nothing to fetch."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from aestan.autoencoder.network import Autoencoder
from aestan.common.arrays import Array
from aestan.common.errors import AestanError
from aestan.common.templates import render
from aestan.diagnostics import check
from aestan.diagnostics.convergence import Convergence, convergence
from aestan.output import charts, estimates
from aestan.output.labels import coordinate_names, labelled
from aestan.output.summary import cautions, facts, verdict_line
from aestan.sampling.plan import Plan
from aestan.stan.columns import as_table, element_names
from aestan.storage.files import check_writable, write_atomically
from aestan.storage.record import Record

_Figures = list[tuple[str, charts.Chart]]  # each with its caption

_ESTIMATES, _DENSITIES, _FORESTS, _INTERVALS = 12, 6, 4, 30
_FEWEST_FOR_A_HISTOGRAM = 5
_TRACES, _TRACED_CHAINS = 4, 8
_DIRECTIONS, _PER_DIRECTION = 8, 4
_PROGRAM_CHARACTERS = 300_000


def write_report(record: Record, path: Path, fit_file: Path | None) -> None:
    check_writable(path, (fit_file or "", record.account.model_path))
    try:
        write_atomically(path, report_html(record).encode(errors="replace"))
    except OSError as error:
        raise AestanError(f"Cannot write {path}: {error.strerror}. The fit is unchanged.") from None


def report_html(record: Record) -> str:
    account, plan, layout = record.account, record.plan, record.layout
    names, table = as_table(record.parameters or record.variables)
    names, found = [labelled(name, layout) for name in names], convergence(table)
    main, program = estimates.main_values(record, _ESTIMATES), record.program or record.source
    return render(
        "report.html.j2",
        title=Path(account.model_path).name or "Stan code",
        verdict=verdict_line(record),
        good=account.complete and not record.verdict.failures and not record.settings.approximate,
        cautions=cautions(record),
        account=account,
        estimates=estimates.rows(main, layout) if main else [],
        values=sum(values[0, 0].size for values in record.shown.values()),
        intervals=_intervals(record),
        densities=_captioned(
            (labelled(name, layout), charts.densities(draws[:_TRACED_CHAINS]))
            for name, draws in list(main.items())[:_DENSITIES]
        ),
        mixing=_mixing(found, len(table)),
        traces=_traces(names, table, found),
        facts=facts(record),
        learning=_learning(plan),
        directions=_loadings(record, plan.autoencoder) if plan.autoencoder and plan.size else [],
        program=program[:_PROGRAM_CHARACTERS],
        program_is_cut=len(program) > _PROGRAM_CHARACTERS,
    )


def _captioned(pairs: Iterable[tuple[str, charts.Chart | None]]) -> _Figures:
    return [(caption, chart) for caption, chart in pairs if chart]


def _intervals(record: Record) -> _Figures:
    figures = []
    long = [item for item in estimates.main_variables(record) if item[1][0, 0].size > 1]
    for name, values in long[:_FORESTS]:
        names, flat = element_names(name, values.shape[2:]), np.concatenate(values)
        shown = np.unique(np.linspace(0, len(names) - 1, _INTERVALS).round().astype(int))
        labels = [labelled(names[at], record.layout)[len(name) + 1 : -1] for at in shown]
        part = f", {len(shown)} of its {len(names):,} values" * (len(shown) < len(names))
        figures.append(
            (name + part, charts.intervals(labels, flat.reshape(len(flat), -1)[:, shown]))
        )
    return _captioned(figures)


def _mixing(found: Convergence, chains: int) -> _Figures:
    if len(found.rhat) < _FEWEST_FOR_A_HISTOGRAM:
        return []
    rhats = {"warns": check.RHAT_WARNS, "fails": check.RHAT_FAILS}
    sizes = {"warns": check.ESS_PER_CHAIN_WARNS * chains, "fails": check.ESS_FAILS}
    return _captioned(
        (f"{name} of all parameters", charts.histogram(values, name, marks))
        for name, values, marks in (
            ("R-hat", found.rhat, rhats),
            ("Bulk ESS", found.ess_bulk, sizes),
        )
    )


def _traces(names: list[str], table: Array, found: Convergence) -> _Figures:
    """The parameters with the highest R-hat, and with the lowest ESS."""
    pairs = zip(np.argsort(-found.rhat)[:_TRACES], np.argsort(found.ess_bulk), strict=False)
    worst = list(dict.fromkeys(int(column) for pair in pairs for column in pair))[:_TRACES]
    return _captioned(
        (
            f"{names[at]}: R-hat {found.rhat[at]:.3f}, ESS {found.ess_bulk[at]:.0f}",
            charts.traces(table[:_TRACED_CHAINS, :, at]),
        )
        for at in worst
    )


def _learning(plan: Plan) -> _Figures:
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
    return _captioned(figures)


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
