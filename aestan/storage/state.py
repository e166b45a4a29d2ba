"""How far a run has come, and that state as the named arrays of the file format."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from aestan.autoencoder.coordinates import Coordinates
from aestan.autoencoder.coupled_funnel import CoupledFunnel
from aestan.autoencoder.funnel import Funnel
from aestan.autoencoder.misfit import Presamples
from aestan.autoencoder.network import Autoencoder, Network, Training
from aestan.common.arrays import Array
from aestan.engines.base import Chains
from aestan.learning.planning import Plan
from aestan.learning.presample import Presampled
from aestan.sampling.reduction import Reduction
from aestan.sampling.walk import Walk
from aestan.storage.record import Account

# The parts that nest, by the name of their field. These names and the fields of these classes are
# the file format: renaming one needs a migration.
_PARTS: dict[str, Any] = {
    "reduction": Reduction,
    "presampled": Presampled,
    "samples": Presamples,
    "coordinates": Coordinates,
    "funnel": Funnel,
    "autoencoder": Autoencoder,
    "encode": Network,
    "decode": Network,
    "hidden": Network,
    "training": Training,
    "walk": Walk,
}


@dataclass
class State:
    starts: Array  # in θ
    reduction: Reduction | None = None
    presampled: Presampled | None = None
    plan: Plan | None = None
    walk: Walk | None = None
    pending: list[tuple[Array, Array]] = field(
        default_factory=list
    )  # z and statistics, uncorrected

    @property
    def pending_draws(self) -> int:
        return sum(z.shape[1] for z, _ in self.pending)

    def add(self, block: Chains) -> None:
        self.pending.append((block.points, block.stats))

    def joined_pending(self) -> tuple[Array, Array]:
        z, stats = (np.concatenate(parts, axis=1) for parts in zip(*self.pending, strict=True))
        self.pending = [(z, stats)]
        return z, stats

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"starts": self.starts}
        for name in ("reduction", "presampled", "plan", "walk"):
            arrays |= _flattened(name, getattr(self, name))
        if self.pending:
            arrays["pending.z"], arrays["pending.stats"] = self.joined_pending()
        return arrays

    @staticmethod
    def from_arrays(arrays: Mapping[str, Array], account: Account) -> "State":
        state = State(arrays["starts"])
        for name in ("reduction", "presampled", "walk"):
            setattr(state, name, _rebuilt(name, _PARTS[name], arrays))
        state.plan = stored_plan(arrays, account)
        if "pending.z" in arrays:
            state.pending = [(arrays["pending.z"], arrays["pending.stats"])]
        return state


def stored_plan(arrays: Mapping[str, Array], account: Account) -> Plan | None:
    chart = _rebuilt(
        "plan.chart", Coordinates if "plan.chart.axes" in arrays else Autoencoder, arrays
    )
    plan: Plan | None = _rebuilt(
        "plan", Plan, arrays, method=account.method, reason=account.reason, chart=chart
    )
    return plan


def _flattened(name: str, value: Any) -> dict[str, Array]:
    if value is None or isinstance(value, str):
        return {}
    if not hasattr(value, "__dataclass_fields__"):
        return {name: np.asarray(value)}
    parts = (_flattened(f"{name}.{f.name}", getattr(value, f.name)) for f in fields(value))
    return {key: array for part in parts for key, array in part.items()}


def _rebuilt(name: str, kind: Any, arrays: Mapping[str, Array], **known: Any) -> Any:
    if not any(key.startswith(f"{name}.") for key in arrays):
        return None
    if kind is Funnel and f"{name}.precisions" in arrays:
        kind = CoupledFunnel
    for part in (f.name for f in fields(kind) if f.name not in known):
        array = arrays.get(f"{name}.{part}")
        if array is None:
            known[part] = _rebuilt(f"{name}.{part}", _PARTS.get(part), arrays)
        else:
            known[part] = array if array.ndim else array.item()
    return kind(**known)
