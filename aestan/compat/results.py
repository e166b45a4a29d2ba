"""What `CmdStanModel` returns. Shapes, types and names are CmdStanPy's."""

from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import cmdstanpy
import numpy as np
import pandas

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.compat.files import CsvFiles, Folder
from aestan.compat.messages import note, say_if_unusable, summary_of, warnings_of
from aestan.compat.stansummary import summarised
from aestan.compat.table import IDENTIFIERS, Metadata, Table, as_in_csv
from aestan.output.result import Fit
from aestan.output.stan_csv import stan_columns
from aestan.stan.program import Program
from aestan.stan.source import Source

_Vars = str | Sequence[str] | None
_LACKING = {
    "stdout_files": "`show_console=True` shows what the program prints",
    "diagnostic_files": "`method_variables` gives the sampler's statistics",
    "profile_files": "Profile the program with CmdStanPy",
}


class _Draws:
    """`aestan` is the Fit behind it, with `ok`, `report`, `to_arviz` and `save`."""

    _save_warmup = False  # ArviZ asks
    num_draws_warmup = 0

    def __init__(self, fit: Fit, model: str, chain_ids: list[int], stem: str) -> None:
        self.aestan, self.model_name, self.chain_ids = fit, f"{model}_model", chain_ids
        self._model, self._record = model, fit._record
        self._files = CsvFiles(fit._record, stem, chain_ids)

    @property
    def chains(self) -> int:
        return len(self.chain_ids)

    @property
    def column_names(self) -> tuple[str, ...]:
        return self.metadata.column_names

    @cached_property
    def metadata(self) -> Metadata:
        record, variables = self._record, self._table.variables.items()
        settings = record.settings
        return Metadata(
            tuple(self._table.names),
            {name: found for name, found in variables if name.endswith("__")},
            {name: found for name, found in variables if not name.endswith("__")},
            {
                "model": self.model_name,
                "seed": settings.seed,
                "num_samples": record.draws * settings.thin,
                "num_warmup": 0,
                "save_warmup": False,
                "thin": settings.thin,
                "delta": settings.adapt_delta,
                "max_depth": settings.max_depth,
            },
        )

    @property
    def csv_files(self) -> list[str]:
        return self._files.listed(".csv")

    @property
    def config_files(self) -> list[str]:
        return self._files.listed("_config.json")

    @property
    def runset(self) -> SimpleNamespace:
        """Where scripts for CmdStanPy 1 find the files."""
        return SimpleNamespace(
            csv_files=self.csv_files, chains=self.chains, chain_ids=self.chain_ids
        )

    def save_csvfiles(self, dir: Folder | None = None) -> None:
        """Write Stan CSV files, with their JSON, into this folder or the working one."""
        self._files.save("." if dir is None else dir)

    save_output_files = save_csvfiles

    def stan_variable(self, var: str, inc_warmup: bool = False) -> Array:
        """(chains × draws, ...), one chain after another."""
        _note_warmup(inc_warmup)
        return np.asarray(self._table.variable(var).extract_reshape(self._table.rows))

    def stan_variables(self, inc_warmup: bool = False) -> dict[str, Array]:
        return {name: self.stan_variable(name, inc_warmup) for name in self.metadata.stan_vars}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self.stan_variable(name)
        except InputError as error:
            if name in _LACKING:
                raise AttributeError(f"aestan writes no `{name}`. {_LACKING[name]}.") from None
            remedy = f" Use `fit.aestan.{name}`." if hasattr(Fit, name) else ""
            raise AttributeError(f"{error}{remedy}") from None

    def __repr__(self) -> str:
        head = f"{type(self).__name__}: model={self._model} chains={self.chains}, by aestan"
        return f"{head}\n{summary_of(self.aestan)}{self._cautions()}"

    def __getstate__(self) -> dict[str, Any]:
        """Without the caches, which hold the draws again."""
        return {k: v for k, v in vars(self).items() if not hasattr(type(self), k)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        say_if_unusable(self.aestan, self._model)  # the run's own warnings were given elsewhere

    @cached_property
    def _table(self) -> Table:
        record = self._record
        return Table(self._kept(stan_columns(record, Program(Source(record.source)))))

    def _kept(self, columns: dict[str, Array]) -> dict[str, Array]:
        hidden = {_variable_of(name) for name in self._record.variables.keys() - self._record.shown}
        return {name: own for name, own in columns.items() if _variable_of(name) not in hidden}

    def _cautions(self) -> str:
        return "".join(f"\nWarning: {text}" for text in warnings_of(self.aestan))

    def _dataset(self, table: Table, vars: _Vars) -> Any:
        names = _listed(vars) or [name for name in table.variables if not name.endswith("__")]
        attrs = {"model": self.model_name, "num_draws_sampling": self._record.draws}
        if not self.aestan.ok or self.aestan.approximate:
            attrs["warning"] = warnings_of(self.aestan)[0]
        return table.dataset(names, self.chain_ids, attrs)


class CmdStanMCMC(_Draws):
    """The result of `CmdStanModel.sample`. Stan's variables are its attributes too."""

    @property
    def num_draws_sampling(self) -> int:
        return self._record.draws

    @property
    def thin(self) -> int:
        return self._record.settings.thin

    @property
    def divergences(self) -> Array | None:
        """For each chain. Those between kept draws count too."""
        stats = self._record.stats
        return stats.get("n_divergent", stats["diverging"]).sum(axis=1) if stats else None

    @property
    def max_treedepths(self) -> Array | None:
        stats, most = self._record.stats, self._record.settings.max_depth
        return (stats["tree_depth"] >= most).sum(axis=1) if stats else None

    @property
    def step_size(self) -> Array | None:
        """Each chain's mean, in the coordinates that Stan sampled."""
        stats = self._record.stats
        return stats["step_size"].mean(axis=1) if stats else None

    @property
    def metric_type(self) -> str | None:
        return "diag_e" if self._record.state.walk else None

    @property
    def inv_metric(self) -> Array | None:
        """In the coordinates that Stan sampled."""
        if not (walk := self._record.state.walk):
            return None
        if not self._record.plan.stan_adapts:
            note("The metric is in aestan's coordinates. `like=fit` reuses what a fit learned.")
        return walk.inv_metric.copy()

    @property
    def metric_files(self) -> list[str]:
        return self._files.listed("_metric.json")

    @cached_property
    def config(self) -> Any:
        return cmdstanpy.from_output_files(self.csv_files + self.config_files).config

    def draws(self, *, inc_warmup: bool = False, concat_chains: bool = False) -> Array:
        """(draws, chains, columns), or (chains × draws, columns)."""
        _note_warmup(inc_warmup)
        return self._table.rows if concat_chains else self._table.array

    def draws_pd(self, vars: _Vars = None, inc_warmup: bool = False) -> pandas.DataFrame:
        _note_warmup(inc_warmup)
        return self._table.frame(_listed(vars) or [*IDENTIFIERS, *self._table.variables])

    def draws_xr(self, vars: _Vars = None, inc_warmup: bool = False) -> Any:
        _note_warmup(inc_warmup)
        return self._dataset(self._table, vars)

    def method_variables(self) -> dict[str, Array]:
        """The sampler's statistics, each as (draws, chains)."""
        variables = self.metadata.method_vars.items()
        return {name: found.extract_reshape(self._table.array) for name, found in variables}

    def summary(
        self, percentiles: Sequence[float] = (5, 50, 95), sig_figs: int = 6
    ) -> pandas.DataFrame:
        """`ESS_bulk/s` counts the whole run's seconds, with the learning."""
        say_if_unusable(self.aestan, self._model)
        seconds = sum(self._record.account.seconds.values())
        return summarised(self._table, percentiles, sig_figs, seconds)

    def diagnose(self) -> str:
        """aestan's verdict. Scripts look for its last words, which only a clean fit has."""
        ending = self._cautions() or "\nProcessing complete, no problems detected."
        return f"{summary_of(self.aestan)}\n{ending}\n"

    def create_inits(self, seed: int | None = None, chains: int = 4) -> Any:
        """Random draws, as the `inits` of so many chains."""
        rows = np.random.default_rng(seed).choice(self._table.rows, chains, replace=False)
        variables = self.metadata.stan_vars.items()
        inits = [{name: found.extract_reshape(row) for name, found in variables} for row in rows]
        return inits[0] if chains == 1 else inits

    def __getattr__(self, name: str) -> Any:
        """CmdStanPy 1 had `metric` and `time`. A variable of that name comes first, as in 2."""
        if name in ("metric", "time") and name not in self.metadata.stan_vars:
            return self.inv_metric if name == "metric" else self._times()
        return super().__getattr__(name)

    def _times(self) -> list[dict[str, float]]:
        seconds = self._record.account.seconds
        total, sampling = sum(seconds.values()), seconds.get("sample", 0.0)
        return [
            {"warmup": total - sampling, "sampling": sampling, "total": total}
            for _ in self.chain_ids
        ]


class CmdStanGQ(_Draws):
    """The result of `CmdStanModel.generate_quantities`. `inc_sample` adds the earlier columns."""

    def __init__(self, fit: Fit, model: str, stem: str, previous_fit: Any) -> None:
        super().__init__(fit, model, previous_fit.chain_ids, stem)
        self.previous_fit = previous_fit

    def draws(
        self,
        *,
        inc_warmup: bool = False,
        inc_iterations: bool = False,
        concat_chains: bool = False,
        inc_sample: bool = False,
    ) -> Array:
        _note_warmup(inc_warmup or inc_iterations)
        table = self._with_sample if inc_sample else self._table
        return table.rows if concat_chains else table.array

    def draws_pd(
        self, vars: _Vars = None, inc_warmup: bool = False, inc_sample: bool = False
    ) -> pandas.DataFrame:
        _note_warmup(inc_warmup)
        table, own = self._with_sample if inc_sample else self._table, self._table.variables
        earlier = [name for name in table.variables if name not in own]
        return table.frame(_listed(vars) or [*earlier, *IDENTIFIERS, *own])

    def draws_xr(
        self, vars: _Vars = None, inc_warmup: bool = False, inc_sample: bool = False
    ) -> Any:
        _note_warmup(inc_warmup)
        return self._dataset(self._with_sample if inc_sample else self._table, vars)

    def stan_variable(self, var: str, inc_warmup: bool = False) -> Array:
        """A new quantity, or else a variable of the previous fit."""
        if var not in self.metadata.stan_vars and var in self.previous_fit.metadata.stan_vars:
            return np.asarray(self.previous_fit.stan_variable(var))
        return super().stan_variable(var, inc_warmup)

    def stan_variables(self, inc_warmup: bool = False) -> dict[str, Array]:
        names = self.metadata.stan_vars | self.previous_fit.metadata.stan_vars
        return {name: self.stan_variable(name, inc_warmup) for name in names}

    def _kept(self, columns: dict[str, Array]) -> dict[str, Array]:
        declared = Program(Source(self._record.source)).declarations("generated quantities")
        new = {found.name for found in declared}
        return {name: own for name, own in columns.items() if _variable_of(name) in new}

    @cached_property
    def _with_sample(self) -> Table:
        earlier = zip(self.previous_fit.column_names, self.previous_fit.draws().T, strict=True)
        columns = {as_in_csv(name): values for name, values in earlier}
        kept = {k: v for k, v in columns.items() if _variable_of(k) not in self._table.variables}
        return Table(kept | dict(self._table.columns))


def _variable_of(column: str) -> str:
    return column.partition(".")[0].partition(":")[0]


def _listed(vars: _Vars) -> list[str]:
    return [] if vars is None else [vars] if isinstance(vars, str) else list(vars)


def _note_warmup(is_wanted: bool) -> None:
    if is_wanted:
        note("aestan keeps no warm-up draws, so `inc_warmup` adds none.")
