"""`aestan report`: one HTML page, with no script and nothing to fetch."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from aestan.autoencoder.network import Autoencoder
from aestan.common.errors import AestanError
from aestan.common.templates import render
from aestan.diagnostics.convergence import convergence
from aestan.output import charts
from aestan.output.summary import cautions, facts, verdict_line
from aestan.stan.columns import as_table
from aestan.stan.program import Program
from aestan.stan.source import Source
from aestan.storage.files import check_writable, write_atomically
from aestan.storage.record import Record

_TRACES, _TRACED_CHAINS = 6, 8
_DIRECTIONS, _PER_DIRECTION = 8, 4
_PROGRAM_CHARACTERS = 300_000


def write_report(record: Record, path: Path, fit_file: Path) -> None:
    check_writable(path, (fit_file, record.account.model_path))
    try:
        write_atomically(path, report_html(record).encode(errors="replace"))
    except OSError as error:
        raise AestanError(f"Cannot write {path}: {error.strerror}. The fit is unchanged.") from None


def report_html(record: Record) -> str:
    account = record.account
    plan = record.plan
    loss = misfit = None
    if plan.training:
        series = {"training": (1, plan.training.loss), "held out": (0, plan.training.held_out)}
        loss = charts.line_chart({k: (x, np.array(y)) for k, (x, y) in series.items()}, log=True)
    if plan.misfit is not None:
        misfit = charts.line_chart({"held out": (0, plan.misfit)}, log=True)
    program = record.program or record.source
    return render(
        "report.html.j2",
        title=Path(account.model_path).name,
        verdict=verdict_line(record),
        good=account.complete and not record.verdict.failures and not record.settings.approximate,
        cautions=cautions(record),
        account=account,
        approximate=record.settings.approximate,
        facts=facts(record) | {"Model": account.model_path, "Data": account.data_path or "no file"},
        loss=loss,
        misfit=misfit,
        directions=_loadings(record, plan.autoencoder) if plan.autoencoder else [],
        traces=_traces(record),
        program=program[:_PROGRAM_CHARACTERS],
        program_is_cut=len(program) > _PROGRAM_CHARACTERS,
        width=charts.WIDTH,
        height=charts.HEIGHT,
    )


def _traces(record: Record) -> list[dict[str, Any]]:
    """The parameters with the highest R-hat, and with the lowest ESS."""
    names, table = as_table(record.parameters or record.variables)
    found = convergence(table)
    pairs = zip(np.argsort(-found.rhat)[:_TRACES], np.argsort(found.ess_bulk), strict=False)
    worst = list(dict.fromkeys(int(column) for pair in pairs for column in pair))[:_TRACES]
    return [
        {
            "name": names[column],
            "rhat": found.rhat[column],
            "ess": found.ess_bulk[column],
            "chart": charts.line_chart(
                {
                    f"chain {c + 1}": (1, chain[:, column])
                    for c, chain in enumerate(table[:_TRACED_CHAINS])
                }
            ),
        }
        for column in worst
    ]


def _loadings(record: Record, autoencoder: Autoencoder) -> list[list[tuple[str, float, bool]]]:
    """For each leading direction, the parameters with the largest shares of it, and their signs.

    A share goes by the decoder's weight times the encoder's, which has no units.
    """
    encode, decode = autoencoder.encode, autoencoder.decode
    origin = np.zeros(autoencoder.latent)
    outward = decode.jacobian(origin)[:, :_DIRECTIONS].T
    shares = np.abs(outward * encode.jacobian(decode(origin))[:_DIRECTIONS])
    shares /= shares.sum(axis=1, keepdims=True)
    names = _coordinate_names(record)
    return [
        [
            (names[at], float(share[at]), bool(weights[at] > 0))
            for at in np.argsort(-share)[:_PER_DIRECTION]
        ]
        for share, weights in zip(shares, outward, strict=True)
    ]


def _coordinate_names(record: Record) -> list[str]:
    """A name for each entry of θ, where arrays run by rows and matrices by columns."""
    account = record.account
    if sum(account.free_sizes) != account.dimension:
        return [f"unconstrained value {at + 1}" for at in range(account.dimension)]
    names = []
    declared = Program(Source(record.source)).declarations("parameters")
    for found, size in zip(declared, account.free_sizes, strict=True):
        values, outer = record.variables.get(found.name), len(found.type.dims)
        if values is None or math.prod(values.shape[2:]) != size or found.type.is_complex:
            names += [f"{found.name} (free value {at + 1})" for at in range(size)]
            continue
        for row in np.ndindex(*values.shape[2 : 2 + outer]):
            for inner in np.ndindex(*values.shape[2 + outer :][::-1]):
                index = ",".join(str(i + 1) for i in (*row, *inner[::-1]))
                names.append(f"{found.name}[{index}]" if index else found.name)
    return names
