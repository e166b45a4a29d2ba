"""The main run: warm-up, blocks of draws in z, and their projection and correction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aestan.autoencoder.coordinates import Coordinates
from aestan.autoencoder.coupled_funnel import CoupledFunnel
from aestan.autoencoder.network import Autoencoder
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.engines.base import DIVERGING, LP, STATS, Chains
from aestan.learning.planning import STAN_WARMUP, Plan
from aestan.learning.presample import Presampled
from aestan.sampling import cost
from aestan.sampling.ae_hmc import AeHmc
from aestan.sampling.correction import independence_chains, with_residual
from aestan.sampling.target import Loaded, Target
from aestan.sampling.walk import Sampler, Walk

_TUNING = (10, 15)
_PAPER_WARMUP = 200
_AE_HMC_WARMUP = 400
_BLOCK_SECONDS = 20.0
_JITTER = 0.15
_GOLDEN = (np.sqrt(5) - 1) / 2
_COUNTS = ("tree_depth", "n_steps")


@dataclass(frozen=True)
class Drawer:
    """A plan with its program loaded. `sampler` is that program, here or on a cluster."""

    plan: Plan
    target: Target
    loaded: Loaded
    sampler: Sampler
    settings: Settings

    def warmed_up(self, pre: Presampled, starts: Array, stream: int) -> Walk:
        """`pre.ends` and `starts` are in the target's own u."""
        plan, settings, chains = self.plan, self.settings, len(starts)
        points = starts if plan.stan_adapts else self.loaded.encode(pre.ends)
        walk = Walk(points, np.ones(points.shape), np.ones(chains), stream)
        if plan.method == "ae-hmc":
            walk = replace(walk, points=self.loaded.decode(points), step_size=np.full(chains, 0.1))
            iterations = _AE_HMC_WARMUP if settings.warmup is None else settings.warmup
            self._ae_hmc().draw(walk, iterations, adapt_from=0)
            return walk

        warmup, delta = settings.warmup, max(settings.adapt_delta, plan.adapt_delta)
        if plan.funnel:  # its steps are long, and curvature is left beyond the pre-samples
            delta += (1 - delta) / 4
        if warmup is None:
            warmup = STAN_WARMUP if plan.stan_adapts else _PAPER_WARMUP * settings.approximate
        if isinstance(plan.funnel, CoupledFunnel):  # the pre-samples' steps say nothing of these
            walk.step_size *= points.shape[1] ** -0.25
        elif not plan.stan_adapts:
            walk.step_size *= pre.step_size * (pre.ends.shape[1] / points.shape[1]) ** 0.25
            if plan.chart is None and plan.coordinates:
                walk.inv_metric *= plan.coordinates.scale**2
        if warmup:
            walk.warm_up(self.sampler, warmup, settings.max_depth, delta)
        else:
            walk.find_step_size(self.sampler, settings.max_depth, delta)
            for draws in _TUNING:
                walk.tune(self.sampler, draws, settings.max_depth, delta)
        return walk

    def blocks(self, walk: Walk, wanted: int) -> Iterator[Chains]:
        """All chains advance together, a block at a time, so a stop leaves them of one length."""
        ae_hmc = self._ae_hmc() if self.plan.method == "ae-hmc" else None
        while wanted > 0:
            draws = min(wanted, self._block_size(walk))
            wanted -= draws
            if ae_hmc:
                yield ae_hmc.draw(walk, draws)
                continue
            # At one fixed step size NUTS can resonate with a near-Gaussian posterior.
            phase = walk.stream // len(walk.points) * _GOLDEN % 1
            jitter = float(np.exp(_JITTER * (2 * phase - 1)))
            yield walk.draw(self.sampler, draws, self.settings.max_depth, jitter)

    def corrected(self, z: Array, table: Array, earlier: int) -> tuple[Array, dict[str, Array]]:
        """θ and ArviZ's sample statistics, from Stan's draws and its table of statistics."""
        plan, rng = self.plan, np.random.default_rng([self.settings.seed, 1, earlier])
        points = z if plan.method == "ae-hmc" else self.loaded.decode(z)
        extra: dict[str, Array] = {}
        if plan.needs_correction:
            energy: Array | float = 0.0
            if plan.coordinates and plan.method == "latent":
                points, energy = with_residual(plan.coordinates, points, rng)
            density = self.target.density(np.concatenate(points)).reshape(z.shape[:2])
            weights = density - table[..., LP] + energy
            chains = independence_chains(weights, rng)
            held = (np.arange(len(z))[:, None], chains.held)
            # A divergence counts even if its draw was rejected.
            diverging = table[..., DIVERGING]
            points, table = points[held], table[held]
            table[..., LP], table[..., DIVERGING] = density[held], diverging
            extra = {"mh_accepted": chains.accepted, "mh_log_weight": weights}
        theta, dropped = self.target.lift(points, rng)
        if isinstance(plan.chart, Coordinates):
            dropped = dropped - plan.chart.log_jacobian(points)
        stats = {name: table[..., at].copy() for at, name in enumerate(STATS)}
        stats |= {name: stats[name].astype(np.int64) for name in _COUNTS}
        stats |= {"lp": stats["lp"] + dropped, "diverging": stats["diverging"] > 0}
        return theta, stats | extra

    def _block_size(self, walk: Walk) -> int:
        latent = None if self.plan.method == "full" else self.plan.size
        per_draw = len(walk.points) * walk.steps * cost.gradient_seconds(self.target, latent)
        usual = self.target.problem.engine.block
        # The second bound is for slow gradients that no size reveals, such as an ODE's.
        return int(max(5, min(usual, _BLOCK_SECONDS / per_draw, 80 * usual / walk.steps)))

    def _ae_hmc(self) -> AeHmc:
        assert isinstance(self.plan.chart, Autoencoder)
        return AeHmc(
            self.plan.chart,
            self.target.density,
            lambda z: self.loaded.model.log_density(z)[1],
            volume_correction=self.settings.volume_correction,
            seed=self.settings.seed,
        )
