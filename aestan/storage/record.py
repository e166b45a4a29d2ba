"""Everything that a fit's file holds, as plain data."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from aestan.common.meter import LEARNING_CUT
from aestan.common.settings import Settings
from aestan.diagnostics.check import Verdict
from aestan.engines.base import DIVERGING, STEPS, TREE_DEPTH
from aestan.layers.stack import Stack
from aestan.sampling.draws import nuts_steps
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.regression import Regression
from aestan.sampling.walk import Walk
from aestan.stan.columns import select

# The group of parameters that the user did not ask for, which `resume` and others still need.
UNLISTED = "other_parameters"


@dataclass
class Layout:
    """Where each variable goes in ArviZ's groups, and what its axes are called."""

    places: dict[str, list[str]] = field(default_factory=dict)  # variable: [group, name there]
    dims: dict[str, list[str]] = field(default_factory=dict)
    coords: dict[str, list[Any]] = field(default_factory=dict)
    levels: dict[str, dict[str, list[Any]]] = field(default_factory=dict)  # of a MultiIndex
    types: dict[str, str] = field(default_factory=dict)  # NumPy's, of dates and durations
    dropped: list[str] = field(default_factory=list)

    def place(self, variable: str) -> list[str]:
        return self.places.get(variable, ["posterior", variable])


@dataclass
class Account:
    """What was run, on what, and how it went."""

    model_path: str
    data_path: str | None
    data_fingerprint: str
    engine: str
    engine_description: str
    parameters: list[str]
    free_sizes: list[int]  # of each parameter, unconstrained; empty if unknown
    dimension: int = 0  # unconstrained
    folded: str | None = None  # the coefficients' name
    complete: bool = False
    seconds: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    printed: list[str] = field(default_factory=list)
    like: str | None = None  # the fit whose decoder was reused
    generated_from: str | None = None  # the fit whose parameters these are
    generated_seed: int | None = None  # of its generated quantities alone


@dataclass(frozen=True)
class Run:
    """One plan's draws, before their correction, and the verdict on them."""

    plan: Plan
    walk: Walk | None
    pending: tuple[tuple[Array, Array], ...]  # as in `State`
    goal: int
    verdict: Verdict
    is_finished: bool  # otherwise it ended early, in the hope of a better plan
    is_checked: bool = True  # otherwise a time limit came first

    @property
    def draws(self) -> int:
        return sum(z.shape[1] for z, _ in self.pending)

    @property
    def stats(self) -> Array:
        return np.hstack([stats for _, stats in self.pending])

    @property
    def divergences(self) -> float:
        return float(self.stats[..., DIVERGING].sum())

    @property
    def nuts_steps(self) -> float:
        return nuts_steps(self.stats[..., TREE_DEPTH], self.stats[..., STEPS])

    def some_points(self, most: int) -> Array:
        """Return up to so many draws in all, spread evenly, as (chains, draws, z)."""
        every = 1 + self.draws * len(self.pending[0][0]) // most
        return np.hstack([z[:, ::every] for z, _ in self.pending])


@dataclass(frozen=True)
class State:
    """How far a run has come: all that `resume` needs. None stands for a stage not yet reached."""

    starts: Array  # in θ
    regression: Regression | None = None
    reduction: Stack = Stack()  # from the pre-samples' u to θ
    presampled: Presampled | None = None
    plan: Plan | None = None
    walk: Walk | None = None
    pending: tuple[tuple[Array, Array], ...] = ()  # blocks of z and statistics, uncorrected
    stays: tuple[Array, ...] = ()  # where earlier chains were, in u
    previewed: bool = (
        False  # whether the record's last draws are the pending ones, for a first look
    )
    goal: int = 0  # under `--ess`, the draws per chain at which the run is next looked at
    is_last: bool = False  # whether safer plans have been looked for, in vain
    rungs: tuple[str, ...] = ()  # the remedies for a failed check that have had their turn
    set_aside: Run | None = None  # the best of the earlier runs
    spent: float = 0.0  # by the meter

    @property
    def has_begun(self) -> bool:
        """Whether it is past pre-sampling. Until then, what it has learned is in its journal."""
        return bool(self.presampled or self.walk)

    @property
    def pending_draws(self) -> int:
        return sum(z.shape[1] for z, _ in self.pending)

    @property
    def pending_divergences(self) -> float:
        return float(sum(stats[..., DIVERGING].sum() for _, stats in self.pending))

    @property
    def planned_reduction(self) -> Stack:
        return self.reduction if self.plan and self.plan.reduced else Stack()

    def joined_pending(self) -> tuple[Array, Array]:
        z, stats = (np.concatenate(parts, axis=1) for parts in zip(*self.pending, strict=True))
        return z, stats


@dataclass(frozen=True)
class Record:
    settings: Settings
    account: Account
    layout: Layout
    source: str  # with includes written out
    state: State
    program: str = ""  # the emitted one
    verdict: Verdict = field(default_factory=Verdict)
    variables: dict[str, Array] = field(default_factory=dict)  # (chain, draw, ...), by Stan's names
    stats: dict[str, Array] = field(default_factory=dict)
    observed: dict[str, Array] = field(default_factory=dict)

    @property
    def draws(self) -> int:
        return next((values.shape[1] for values in self.variables.values()), 0)

    @property
    def settings_to_go_on(self) -> Settings:
        """Once `auto` has taken CmdStan for its gradients, it never goes back."""
        is_compiled = self.account.engine == "cmdstan"
        return replace(self.settings, engine="cmdstan") if is_compiled else self.settings

    @property
    def drawn(self) -> int:
        """Per chain, with the pending ones."""
        return self.draws + (0 if self.state.previewed else self.state.pending_draws)

    @property
    def parameters(self) -> dict[str, Array]:
        return select(self.variables, self.account.parameters)

    @property
    def shown(self) -> dict[str, Array]:
        return {k: v for k, v in self.variables.items() if self.layout.place(k)[0] != UNLISTED}

    @property
    def plan(self) -> Plan:
        return self.state.plan or Plan("", "")

    @property
    def is_cut_short(self) -> bool:
        """Whether a time limit ended the run. Its draws have had every check, but are a preview."""
        return self.account.complete and self.state.previewed

    @property
    def is_complete(self) -> bool:
        return self.account.complete and not self.state.previewed

    @property
    def learning_is_unfinished(self) -> bool:
        """Whether a time limit ended the learning, so that `resume` may go back to it."""
        return bool(self.state.presampled and LEARNING_CUT in self.account.notes)

    def without_preview(self) -> "Record":
        """As it stood before a stop, so that the run goes on as if there had been none."""
        if not self.state.previewed:
            return self
        record, kept = self.at(previewed=False), self.draws - self.state.pending_draws
        if not kept:
            return replace(record, variables={}, stats={}, verdict=Verdict())
        variables, stats = (
            {name: values[:, :kept] for name, values in group.items()}
            for group in (self.variables, self.stats)
        )
        return replace(record, variables=variables, stats=stats)

    def as_run(self, verdict: Verdict, *, is_finished: bool) -> Run:
        return Run(
            self.plan, self.state.walk, self.state.pending, self.state.goal, verdict, is_finished
        )

    def going_on_with(self, run: Run) -> "Record":
        return self.at(plan=run.plan, walk=run.walk, pending=run.pending, goal=run.goal)

    def at(self, **stages: Any) -> "Record":
        """With these parts of its state replaced."""
        return replace(self, state=replace(self.state, **stages))
