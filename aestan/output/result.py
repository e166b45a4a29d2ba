"""What `fit` returns."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.common.templates import render
from aestan.common.warning import warn
from aestan.common.wording import reworded, rewords_errors
from aestan.inputs.data import DataSource
from aestan.output import estimates
from aestan.output.fitted_data import fitted_data
from aestan.output.labels import labelled, selected
from aestan.output.layout import Labels, Names
from aestan.output.regrouping import Choice, Data, data_group, regrouped
from aestan.output.stan_csv import STAN_STATS
from aestan.output.summary import cautions, facts, main_estimates, summary_text, verdict_line
from aestan.stan.columns import as_table, element_names
from aestan.storage.files import check_writable, checkpoint_path, write_or_rescue
from aestan.storage.groups import despite_labels
from aestan.storage.netcdf import read_record, to_bytes
from aestan.storage.record import Record

if TYPE_CHECKING:
    import pandas

_ROWS_IN_HTML = 10


class Fit:
    """The draws of one run. Get one from `fit`, `resume` or `load`; `print` it for the summary."""

    def __init__(
        self,
        record: Record,
        path: Path | None,
        data: Mapping[str, Any] | None = None,
        name: str = "the earlier fit",
    ) -> None:
        self._record, self._path, self._data = record, path, data
        self._name = str(path or name)

    @property
    def ok(self) -> bool:
        """Whether the run ended by itself or at its time limit, and passed its check.

        See also `approximate` and `complete`.
        """
        return self._record.account.complete and not self._record.verdict.failures

    @property
    def complete(self) -> bool:
        """Whether the run has ended, and neither Ctrl-C nor a time limit ended it."""
        return self._record.is_complete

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
        [values] = selected(self._record, name).values()
        return values.reshape(-1, *values.shape[2:]).copy()

    def stan_variables(self) -> dict[str, Array]:
        return {name: self.stan_variable(name) for name in self._record.shown}

    @property
    def column_names(self) -> tuple[str, ...]:
        """Of `draws()`: the sampler's statistics, and then each value."""
        shown = self._record.shown.items()
        values = (name for key, own in shown for name in element_names(key, own.shape[2:]))
        return (*self._statistics(), *values)

    def draws(self, *, concat_chains: bool = False) -> Array:
        """As (draws, chains, columns), or as (chains × draws, columns)."""
        table = np.array(as_table(self._statistics() | self._record.shown)[1], float)
        return np.concatenate(table) if concat_chains else table.swapaxes(0, 1)

    def draws_pd(self, vars: str | Sequence[str] | None = None) -> "pandas.DataFrame":
        """One row per draw, with cmdstanpy's column names. `vars` keeps those variables alone."""
        import pandas

        names, table = as_table(selected(self._record, vars))
        columns = {}
        if vars is None:
            chain, iteration = np.indices(table.shape[:2]).reshape(2, -1) + 1
            columns = {"chain__": chain, "iter__": iteration, "draw__": np.arange(len(chain)) + 1}
            columns |= {name: values.ravel() for name, values in self._statistics().items()}
        values = pandas.DataFrame(np.concatenate(table), columns=names)
        return pandas.concat([pandas.DataFrame(columns), values], axis=1) if columns else values

    def summary(
        self, vars: str | Sequence[str] | None = None, *, labels: bool = False
    ) -> "pandas.DataFrame":
        """One row per value, with cmdstanpy's names. With `labels`, `coords` replace indices."""
        import pandas

        names, table = as_table(selected(self._record, vars))
        names = [labelled(name, self._record.layout) for name in names] if labels else names
        return pandas.DataFrame(estimates.statistics(table), index=names)

    def to_arviz(
        self,
        *,
        posterior_predictive: Names = None,
        log_likelihood: Names = None,
        predictions: "Names | Fit" = None,
        prior: "Names | Fit" = None,
        prior_predictive: Names = None,
        observed_data: Data = None,
        constant_data: Data = None,
        predictions_constant_data: Data = None,
        coords: Mapping[str, Sequence[Any]] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """InferenceData on ArviZ 0.23, and a DataTree on 1.x. The fit itself does not change.

        Args:
            posterior_predictive, log_likelihood: Variables, as for `aestan.fit`.
            predictions: Variables, or a Fit from `generate_quantities`.
            prior: Variables, as in {"b": "prior_b"}, or the Fit of the prior alone.
            prior_predictive: Variables, of the prior's Fit if there is one.
            observed_data, constant_data: Names in the data, or a mapping of names to values.
            predictions_constant_data: The same, with names in the data of a Fit of predictions.
            coords, dims: Labels, added to the fit's own.
        """
        from aestan.output.arviz_data import from_labelled, from_record

        drawn: dict[str, Any] = {
            "posterior_predictive": posterior_predictive,
            "log_likelihood": log_likelihood,
            "predictions": predictions,
            "prior": prior,
            "prior_predictive": prior_predictive,
        }
        data = {
            "observed_data": (observed_data, self),
            "constant_data": (constant_data, self),
            "predictions_constant_data": (predictions_constant_data, fit_in(predictions) or self),
        }
        choice = Choice(
            {
                k: run._record if (run := fit_in(v)) else v
                for k, v in drawn.items()
                if v is not None
            },
            {
                k: data_group(k, v, fit._fitted_data)
                for k, (v, fit) in data.items()
                if v is not None
            },
            Labels(coords, dims),
        )
        if choice.drawn or choice.data or coords or dims:
            return from_labelled(regrouped(self._record, choice))
        with self._announcing():
            return despite_labels(self._record, from_record)

    @rewords_errors(output="path")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the netCDF file that `load`, the commands and `arviz.from_netcdf` read."""
        check_writable(Path(path))
        with self._announcing():
            write_or_rescue(Path(path), to_bytes(self._record))

    @rewords_errors(output="path")
    def report(self, path: str | os.PathLike[str], vars: str | Sequence[str] | None = None) -> None:
        """Write one self-contained HTML page about the fit. `vars` are the estimates to show."""
        from aestan.output.report import write_report

        write_report(self._record, Path(path), self._path, vars, self._data)

    @rewords_errors()
    def explain(self, data: DataSource = None) -> str:
        """What makes the model slow, and what would help. `data` if the fit cannot find its own."""
        from aestan.output.explanation import explanation

        return reworded(explanation(self._record, self._path, self._data, data))

    @rewords_errors(output="folder")
    def export(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the latent Stan program, the Keras model, and the draws as Stan CSV."""
        from aestan.output.export import write_export

        return write_export(self._record, Path(folder))

    def __repr__(self) -> str:
        return summary_text(self._record, self._path) + main_estimates(self._record)

    def _repr_html_(self) -> str:
        record = self._record
        shown = estimates.main_values(record, _ROWS_IN_HTML)
        return render(
            "fit.html.j2",
            verdict=verdict_line(record),
            good=self.ok and not self.approximate,
            cautions=self.warnings,
            notes=list(map(reworded, record.account.notes)),
            facts=facts(record),
            shapes={name: values.shape[2:] for name, values in record.shown.items()},
            table=estimates.rows(shown, record.layout) if shown else None,
        )

    @contextmanager
    def _announcing(self) -> Iterator[None]:
        """Issue the warnings that the fit gains meanwhile."""
        known = self.warnings
        yield
        for message in self.warnings[len(known) :]:
            warn(message)

    def _fitted_data(self) -> Mapping[str, Any]:
        return fitted_data(self._record, self._path, self._data)

    def _statistics(self) -> dict[str, Array]:
        stats = self._record.stats
        return {stan: stats[own] for own, stan in STAN_STATS.items() if own in stats}


def fit_in(given: object) -> Fit | None:
    """The Fit itself, or the one that a result of `CmdStanModel` holds."""
    held = getattr(given, "aestan", given)
    return held if isinstance(held, Fit) else None


def read_fit(path: Path) -> Fit:
    """What the file holds, or its checkpoint if there is no file yet. It may have no draws."""
    if path.name and not path.exists() and checkpoint_path(path).exists():
        path = checkpoint_path(path)
    return Fit(read_record(path), path)


def require_draws(fit: Fit) -> Fit:
    record = fit._record
    if not record.draws:
        held, wanted = record.drawn, record.settings.draws
        state = f"{held} of {wanted} draws per chain waiting" if held else "no draws yet"
        raise InputError(
            f"The run of {fit._name} was stopped, or is still going, with {state} in its "
            "checkpoint. Wait for it, or finish it with `aestan resume`."
        )
    return fit
