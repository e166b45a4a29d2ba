"""The main run: warm-up, blocks of draws in z, and their decoding and correction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aestan.common import meter, progress
from aestan.common.arrays import Array, generator
from aestan.common.settings import Settings
from aestan.engines.base import DIVERGING, ENERGY, LP, STATS, Chains
from aestan.sampling import cost
from aestan.sampling.ae_hmc import AeHmc
from aestan.sampling.correction import independence_chains
from aestan.sampling.plan import HOME_WARMUP, STAN_WARMUP, Plan, Presampled
from aestan.sampling.splitting import try_split
from aestan.sampling.target import Loaded, Target
from aestan.sampling.walk import Sampler, Walk
from aestan.sampling.warmup import stan_warm_up

_TUNING, _TUNING_SHARE = (10, 15), 0.05
_BLOCK, _BLOCK_SECONDS = 100, 20.0  # the draws per chain hide the fixed price of a call
_SPLIT_BLOCK = 50  # transitions: each block begins with a few of Stan's
_MOST_CUT = 5.0  # of a tuned step: tails that ask for more will diverge anyway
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

    usual_warmup = 0

    @staticmethod
    def encoded(plan: Plan, points: Array) -> Array:
        """From u to z."""
        return plan.stack.encode(points)

    @staticmethod
    def latent_of(plan: Plan, walked: Array) -> Array:
        """From the points of its own walk to z."""
        return walked

    def warmed_up(self, z: Array, pre: Presampled | None, stream: int) -> Walk:
        plan, settings, (chains, size) = self.plan, self.settings, z.shape
        metric = np.ones(z.shape) * (1 if plan.scale is None else plan.scale**2)
        walk = Walk(z, metric, np.ones(chains), stream)
        delta, usual = self._delta, STAN_WARMUP if plan.stan_adapts else self.usual_warmup
        if pre and pre.home and plan.stan_adapts:
            walk, usual = replace(pre.home, points=z, stream=stream), HOME_WARMUP
        elif pre and not plan.stan_adapts:
            walk.step_size *= pre.step_size * (pre.ends.shape[1] / size) ** 0.25
        if warmup := self._warmup(usual):
            progress.doing(f"Running Stan's own warm-up of {warmup} iterations")
            stan_warm_up(walk, self.sampler, warmup, settings.max_depth, delta)
        else:
            # The last trial has tuned the step already, so a short run does not wait for more.
            is_tuned = pre and pre.settled and not plan.corrected
            is_short = settings.expected_transitions * _TUNING_SHARE < sum(_TUNING)
            with meter.share(meter.halfway(), meter.WARMUP_CUT):
                walk.find_step_size(self.sampler, settings.max_depth, delta)
                for draws in _TUNING[: 1 if is_tuned and is_short else None]:
                    walk.tune(self.sampler, draws, settings.max_depth, delta)
        if plan.longest_step:
            walk.step_size = np.clip(plan.longest_step, walk.step_size / _MOST_CUT, walk.step_size)
        return walk

    def blocks(self, walk: Walk, wanted: int) -> Iterator[tuple[Chains, Walk]]:
        """All chains advance together, a block at a time, so a stop leaves them of one length."""
        walk = walk if self._splits else replace(walk, split=None)
        while wanted > 0:
            draws, walk = min(wanted, self._block_size(walk)), replace(walk)
            draws = meter.affordable(draws, len(walk.points) * walk.steps * self.thin)
            wanted -= draws
            yield self._draw(walk, draws), walk

    def corrected(self, z: Array, table: Array, earlier: int) -> tuple[Array, dict[str, Array]]:
        """θ and ArviZ's sample statistics, from Stan's draws and its table of statistics."""
        rng = generator(self.settings.seed, "correct", earlier)
        points, log_factor = self.plan.stack.ends(z, rng)
        density = table[..., LP] - log_factor
        extra = {"sampler_energy": table[..., ENERGY].copy()}
        if self.plan.corrected:
            exact = self.target.density(np.concatenate(points)).reshape(density.shape)
            chains = independence_chains(exact - density, rng)
            extra |= {"mh_accepted": chains.accepted, "mh_log_weight": exact - density}
            held = (np.arange(len(z))[:, None], chains.held)
            diverging = table[..., DIVERGING]  # one counts even if its draw was rejected
            points, density, table = points[held], exact[held], table[held]
            table[..., DIVERGING] = diverging
        theta, log_factor = self.target.reduction.ends(points, rng)
        return theta, _named(table, density - log_factor) | extra

    def acceptance(self, stats: dict[str, Array]) -> float | None:
        return float(stats["mh_accepted"].mean()) if self.plan.corrected else None

    @property
    def thin(self) -> int:
        """Transitions per kept draw."""
        return self.plan.thin * self.settings.thin

    @property
    def _delta(self) -> float:
        return max(self.settings.adapt_delta, self.plan.adapt_delta)

    @property
    def _splits(self) -> bool:
        """With several threads each, the chains of split HMC could only take turns."""
        return self.target.problem.engine.threads == 1

    def _warmup(self, usual: int) -> int:
        return usual if self.settings.warmup is None else self.settings.warmup

    def _draw(self, walk: Walk, draws: int) -> Chains:
        # At one fixed step size NUTS can resonate with a near-Gaussian posterior.
        phase = walk.stream // len(walk.points) * _GOLDEN % 1
        jitter = float(np.exp(_JITTER * (2 * phase - 1)))
        thin = self.thin
        return walk.draw(self.sampler, draws * thin, self.settings.max_depth, jitter).thinned(thin)

    def _block_size(self, walk: Walk) -> int:
        size = walk.inv_metric.shape[1]
        price = cost.gradient_seconds(self.target, size if size < self.target.dimension else None)
        usual, steps = _BLOCK, walk.steps * self.thin
        usual = _SPLIT_BLOCK // self.thin if walk.split else usual
        # The last bound is for slow gradients that no size reveals, such as an ODE's.
        affordable = _BLOCK_SECONDS / (len(walk.points) * steps * price)
        return int(max(5, min(usual, affordable, 80 * usual / steps)))


class SplitDrawer(Drawer):
    """With split HMC between Stan's transitions, if a trial shows a gain."""

    def warmed_up(self, z: Array, pre: Presampled | None, stream: int) -> Walk:
        walk, plan = super().warmed_up(z, pre, stream), self.plan
        may_split = self._splits and not meter.is_hurried()
        if pre and may_split and not (plan.stan_adapts or self.settings.warmup):
            progress.doing("Testing split HMC in a short run")
            centre = np.zeros(z.shape[1]) if plan.scale is None else pre.samples.points.mean(axis=0)
            with meter.share(meter.halfway()):  # an unfinished trial changes nothing
                trial = replace(walk)
                try_split(trial, self.sampler, centre, self.settings.max_depth, self._delta)
                walk = trial
        return walk


class SurfaceDrawer(Drawer):
    """The paper's method: Stan samples the decoder's surface."""

    usual_warmup = 200

    @staticmethod
    def encoded(plan: Plan, points: Array) -> Array:
        return plan.autoencoder.encode(points) if plan.autoencoder else points


class AeHmcDrawer(SurfaceDrawer):
    """The paper's Algorithm 1, whose walk is in θ."""

    usual_warmup = 400

    @staticmethod
    def latent_of(plan: Plan, walked: Array) -> Array:
        return SurfaceDrawer.encoded(plan, walked)

    def warmed_up(self, z: Array, pre: Presampled | None, stream: int) -> Walk:
        walk = Walk(self.plan.stack.decode(z), np.ones(z.shape), np.full(len(z), 0.1), stream)
        self._kernel().warm_up(walk, self._warmup(self.usual_warmup))
        return walk

    def corrected(self, z: Array, table: Array, earlier: int) -> tuple[Array, dict[str, Array]]:
        return z, _named(table, table[..., LP])

    def acceptance(self, stats: dict[str, Array]) -> float:
        return float(stats["acceptance_rate"].mean())

    def _draw(self, walk: Walk, draws: int) -> Chains:
        return self._kernel().draw(walk, draws * self.thin).thinned(self.thin)

    def _kernel(self) -> AeHmc:
        assert self.plan.autoencoder
        return AeHmc(
            self.plan.autoencoder,
            self.target.density,
            lambda z: self.loaded.model.log_density(z)[1],
            volume_correction=self.settings.volume_correction,
            seed=self.settings.seed,
        )


def nuts_steps(depths: Array, steps: Array) -> float:
    """Return the gradients per transition of Stan's own, leaving out those of split HMC."""
    is_mixed = depths.any() and not depths.all()
    return float((2.0 ** depths[depths > 0] - 1 if is_mixed else steps).mean())


def _named(table: Array, density: Array) -> dict[str, Array]:
    """With θ's own log density. The energy moves with it, so that their sum stays kinetic."""
    stats = {name: table[..., at].copy() for at, name in enumerate(STATS)}
    stats |= {name: stats[name].astype(np.int64) for name in _COUNTS}
    energy = stats["energy"] + (stats["lp"] - density)
    counts = stats["diverging"].astype(np.int64)
    divergences = {"diverging": counts > 0, "n_divergent": counts}
    return stats | divergences | {"lp": density.copy(), "energy": energy}
