"""The methods. One is chosen at the start, and no later stage asks which."""

from collections.abc import Callable
from dataclasses import dataclass

from aestan.common.settings import Settings
from aestan.learning.planning import plan_auto, plan_full, plan_latent, plan_paper
from aestan.sampling.draws import AeHmcDrawer, Drawer, SplitDrawer, SurfaceDrawer
from aestan.sampling.plan import Plan, Presampled
from aestan.sampling.target import Target


@dataclass(frozen=True)
class Method:
    plan: Plan | Callable[[Target, Presampled, Settings], Plan]  # the former needs no pre-samples
    drawer: type[Drawer] = Drawer
    has_ladder: bool = False  # of remedies for a failed check


METHODS = {
    "auto": Method(plan_auto, SplitDrawer, has_ladder=True),
    "full": Method(plan_full, has_ladder=True),
    "latent": Method(plan_latent),
    "stan": Method(Plan("stan", "as asked", reduced=False, stan_adapts=True)),
    "paper": Method(plan_paper, SurfaceDrawer),
    "ae-hmc": Method(plan_paper, AeHmcDrawer),
}
