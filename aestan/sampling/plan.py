"""What Stan is to sample, and the pre-samples that this was learned from."""

from dataclasses import dataclass

from aestan.autoencoder.misfit import Presamples
from aestan.autoencoder.network import Autoencoder, Training
from aestan.common.arrays import Array
from aestan.layers.stack import Stack
from aestan.sampling.walk import Walk

STAN_WARMUP = 1000
HOME_WARMUP = 500  # for chains that have had a burn-in


@dataclass(frozen=True)
class Presampled:
    samples: Presamples
    ends: Array  # of the chains, in u
    step_size: float  # in the last trial's coordinates
    steps: float  # per draw, in the last trial
    settled: bool
    probed: Stack = Stack()  # the last layers before u, where curvature or Keras gave them
    plain_seconds: float = 0.0  # predicted, for a whole run of plain Stan
    home: Walk | None = None  # where the home chains stand, in u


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
    stan_adapts: bool = False  # by its own warm-up, of the home chains if there are any
    adapt_delta: float = 0.0  # at least
    # For the report and the export:
    autoencoder: Autoencoder | None = None  # on θ
    misfit: Array | None = None  # held out, by latent size from 0
    training: Training | None = None
    thin: int = 1  # transitions per kept draw
    longest_step: float = 0.0  # in z, if the tails are rougher than acceptance shows


def plain_stan(reason: str) -> Plan:
    """Return the plan with no layers, in which the home chains go on as plain Stan would."""
    return Plan("full", f"{reason}, so Stan's own adaptation took over", stan_adapts=True)
