"""What `fit` returns."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.common.templates import render
from aestan.diagnostics.convergence import convergence, ess_mean
from aestan.output.stan_csv import STAN_STATS
from aestan.output.summary import cautions, facts, summary_text, verdict_line
from aestan.stan.columns import as_table
from aestan.storage.files import check_writable, checkpoint_path, write_or_rescue
from aestan.storage.groups import arviz_groups, headline
from aestan.storage.netcdf import read_record, to_bytes
from aestan.storage.record import Record

if TYPE_CHECKING:
    import pandas

_ROWS_IN_HTML = 10


class Fit:
    """The draws of one run. Get one from `fit`, `resume` or `load`; `print` it for the summary."""

    def __init__(self, record: Record, path: Path | None) -> None:
        self._record, self._path = record, path

    @property
    def ok(self) -> bool:
        """Whether the run is complete and passed its check. See also `approximate`."""
        return self.complete and not self._record.verdict.failures

    @property
    def complete(self) -> bool:
        return self._record.account.complete

    @property
    def approximate(self) -> bool:
        """True for the paper's methods, whose intervals are too narrow."""
        return self._record.settings.approximate

    @property
    def method(self) -> str:
        """The method that gave the draws, which is never `auto`."""
        return self._record.plan.method

    @property
    def latent(self) -> int:
        return self._record.plan.size

    @property
    def warnings(self) -> list[str]:
        return cautions(self._record)

    def stan_variable(self, name: str) -> Array:
        """Draws of shape (chains × draws, ...), one chain after another."""
        values = self._selected(name)[name]
        return values.reshape(-1, *values.shape[2:]).copy()

    def stan_variables(self) -> dict[str, Array]:
        return {name: self.stan_variable(name) for name in self._record.variables}

    def draws_pd(self, vars: str | Sequence[str] | None = None) -> "pandas.DataFrame":
        """One row per draw, with cmdstanpy's column names. `vars` keeps those variables alone."""
        import pandas

        names, table = as_table(self._selected(vars))
        columns = {}
        if vars is None:
            chain, iteration = np.indices(table.shape[:2]).reshape(2, -1) + 1
            columns = {"chain__": chain, "iter__": iteration, "draw__": np.arange(len(chain)) + 1}
            stats = self._record.stats
            columns |= {
                stan: stats[own].ravel() for own, stan in STAN_STATS.items() if own in stats
            }
        values = pandas.DataFrame(np.concatenate(table), columns=names)
        return pandas.concat([pandas.DataFrame(columns), values], axis=1) if columns else values

    def summary(self, vars: str | Sequence[str] | None = None) -> "pandas.DataFrame":
        """One row per value, with cmdstanpy's column names."""
        import pandas

        names, table = as_table(self._selected(vars))
        flat, found = np.concatenate(table).astype(float), convergence(table)
        with np.errstate(all="ignore"):
            sd = flat.std(axis=0, ddof=min(1, len(flat) - 1))
            columns = {
                "Mean": flat.mean(axis=0),
                "MCSE": sd / np.sqrt(ess_mean(table)),
                "StdDev": sd,
            }
            columns |= zip(
                ("5%", "50%", "95%"), np.quantile(flat, (0.05, 0.5, 0.95), axis=0), strict=True
            )
        columns |= {"ESS_bulk": found.ess_bulk, "ESS_tail": found.ess_tail, "R_hat": found.rhat}
        return pandas.DataFrame(columns, index=names)

    def to_arviz(self) -> Any:
        """InferenceData on ArviZ 0.23, and a DataTree on 1.x."""
        import xarray

        from aestan.output.arviz_data import from_datasets

        attributes = headline(self._record)
        groups = arviz_groups(self._record).items()
        return from_datasets(
            {n: xarray.Dataset(g.variables, g.coords, attributes) for n, g in groups}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the netCDF file that `load`, the commands and `arviz.from_netcdf` read."""
        check_writable(Path(path))
        write_or_rescue(Path(path), to_bytes(self._record))

    def __repr__(self) -> str:
        return summary_text(self._record, self._path)

    def _repr_html_(self) -> str:
        record, shown, count = self._record, [], 0
        for name, values in record.variables.items():
            if count + values[0, 0].size <= _ROWS_IN_HTML:
                shown.append(name)
                count += values[0, 0].size
        return render(
            "fit.html.j2",
            verdict=verdict_line(record),
            good=self.ok and not self.approximate,
            cautions=self.warnings,
            notes=record.account.notes,
            facts=facts(record),
            shapes={name: values.shape[2:] for name, values in record.variables.items()},
            table=self.summary(shown) if shown else None,
        )

    def _selected(self, names: str | Sequence[str] | None) -> dict[str, Array]:
        variables = self._record.variables
        if names is None:
            return variables
        names = [names] if isinstance(names, str) else names
        if missing := [name for name in names if name not in variables]:
            raise InputError(
                f"The fit has no variable {missing[0]!r}. It has {', '.join(variables)}."
            )
        return {name: variables[name] for name in names}


def load(file: str | os.PathLike[str]) -> Fit:
    """Read a saved fit."""
    path = Path(file)
    resumable = f"{path} has no draws yet: its run was stopped. Continue it with `aestan resume`."
    if path.name and not path.exists() and checkpoint_path(path).exists():
        raise InputError(resumable)
    record = read_record(path)
    if not record.draws:
        raise InputError(resumable)
    return Fit(record, path)
