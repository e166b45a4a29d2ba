"""Everything that a fit's file holds, as plain data."""

from dataclasses import dataclass, field
from typing import Any

from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.check import Verdict
from aestan.stan.columns import select
from aestan.stan.emit import Template


@dataclass
class Layout:
    """Where each variable goes in ArviZ's groups, and what its axes are called."""

    places: dict[str, list[str]] = field(default_factory=dict)  # variable: [group, name there]
    dims: dict[str, list[str]] = field(default_factory=dict)
    coords: dict[str, list[Any]] = field(default_factory=dict)

    def place(self, variable: str) -> list[str]:
        return self.places.get(variable, ["posterior", variable])


@dataclass
class Account:
    """What was run, on what, and how it went. It is stored as JSON."""

    model_path: str
    data_path: str | None
    data_fingerprint: str
    engine: str
    engine_description: str
    parameters: list[str]
    free_sizes: list[int]  # of each parameter, unconstrained; empty if unknown
    dimension: int = 0  # unconstrained
    dropped: int = 0  # directions drawn exactly from the prior
    method: str = ""
    reason: str = ""
    latent: int = 0
    trained_by_keras: bool = False
    folded: str | None = None  # the coefficients' name
    template: Template = "identity"
    complete: bool = False
    seconds: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    printed: list[str] = field(default_factory=list)


@dataclass
class Record:
    settings: Settings
    account: Account
    layout: Layout
    source: str  # with includes written out
    program: str = ""  # the emitted one
    verdict: Verdict = field(default_factory=Verdict)
    variables: dict[str, Array] = field(default_factory=dict)  # (chain, draw, ...), by Stan's names
    stats: dict[str, Array] = field(default_factory=dict)
    observed: dict[str, Array] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)  # the autoencoder and the run's state

    @property
    def draws(self) -> int:
        return next((values.shape[1] for values in self.variables.values()), 0)

    @property
    def parameters(self) -> dict[str, Array]:
        return select(self.variables, self.account.parameters)

    def under(self, prefix: str) -> dict[str, Array]:
        """The arrays named `prefix.*`, without that prefix."""
        start = f"{prefix}."
        return {k.removeprefix(start): v for k, v in self.arrays.items() if k.startswith(start)}
