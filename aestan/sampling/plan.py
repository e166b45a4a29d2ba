"""What Stan is to sample, and the pre-samples that this was learned from."""

from dataclasses import dataclass

from aestan.autoencoder.misfit import Presamples
from aestan.autoencoder.network import Autoencoder, Training
from aestan.common.arrays import Array
from aestan.layers.stack import Stack

STAN_WARMUP = 1000


@dataclass(frozen=True)
class Presampled:
    samples: Presamples
    ends: Array  # of the chains, in u
    step_size: float  # in the last round's coordinates
    steps: float  # per draw, in the last round
    settled: bool
    probed: Stack = Stack()  # the last layers before u, where curvature or Keras gave them
    plain_seconds: float = 0.0  # predicted, for a whole run of plain Stan


@dataclass(frozen=True)
class Plan:
    method: str  # as the user is told it
    reason: str
    size: int = 0
    stack: Stack = Stack()  # from z to u
    reduced: bool = True  # otherwise u is θ, whatever the pre-samples were drawn in
    scale: Array | None = None  # of z, where that is not whitened
    corrected: bool = False  # by Metropolis-Hastings
    rows: Array | None = None  # of a regression, if Stan sees only these
    unreached: float = 0.0  # the posterior's mass in tails that no proposal would visit
    stan_adapts: bool = False  # from the initial values, as plain Stan would
    adapt_delta: float = 0.0  # at least
    # For the report and the export:
    autoencoder: Autoencoder | None = None  # on θ
    misfit: Array | None = None  # held out, by latent size from 0
    training: Training | None = None
    thin: int = 1  # transitions per kept draw
    longest_step: float = 0.0  # in z, if the tails are rougher than acceptance shows
    is_relearned: bool = False  # from the draws of a run that failed
    rungs: tuple[str, ...] = ()  # the remedies for a failed check that have had their turn


def plain_stan(reason: str) -> Plan:
    """The user's own program, with the user's settings."""
    reason = f"{reason}, so Stan's own adaptation took over"
    return Plan("full", reason, reduced=False, stan_adapts=True)
