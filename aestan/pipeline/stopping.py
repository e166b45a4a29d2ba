"""`--ess` in the pipeline: looks at a run's draws, and what its user is told when it ends."""

import math
from dataclasses import replace

import numpy as np

from aestan.common.errors import InputError
from aestan.diagnostics import modes
from aestan.diagnostics.check import RHAT_WARNS
from aestan.diagnostics.enough import Look, StoppingRule, look_at
from aestan.pipeline.job import Job
from aestan.pipeline.outputs import check_room
from aestan.sampling.draws import Drawer
from aestan.storage.record import Record

CHANCE_NOTE = "An R-hat above 1.01 is"


def rule_for(record: Record) -> StoppingRule:
    thin = record.settings.thin * record.plan.thin
    return StoppingRule(record.settings, thin, record.account.dimension)


def glance(drawer: Drawer, record: Record) -> Look:
    """At the pending draws on the unconstrained scale, which costs no outputs and no gradients."""
    theta, stats = drawer.corrected(*record.state.joined_pending(), record.draws)
    return look_at(theta, int(stats["n_divergent"].sum()))


def as_checked(record: Record) -> Look:
    """What the check found, on the parameters as the user has them."""
    verdict = record.verdict
    found = (verdict.ess_bulk or 0.0, verdict.ess_tail or 0.0, verdict.rhat or 0.0)
    seems_multimodal = bool(modes.among(verdict.failures))
    return Look(record.draws, *found, verdict.divergences, seems_multimodal)


def has_room(job: Job, record: Record, draws: int) -> bool:
    try:
        check_room(job.problem, record.layout, job.settings.chains * draws)
    except InputError:
        return False
    return True


def closed(record: Record) -> Record:
    """As a run of just its own length, which says so if it fell short."""
    settings, verdict, account = record.settings, record.verdict, record.account
    if settings.ess is None:
        return record
    if account.dimension:
        look = as_checked(record)
        if look.ess < settings.ess:
            verdict = replace(verdict, warnings=[_shortfall(record, look), *verdict.warnings])
        elif look.rhat > RHAT_WARNS and not rule_for(record).is_apart(look):
            note = (
                f"{CHANCE_NOTE} to be expected by chance at this ESS, among "
                f"{account.dimension:,} parameters. A higher --ess brings it down."
            )
            account = replace(account, notes=[*account.notes, note])
    settings = replace(settings, draws=record.draws)
    return replace(record, settings=settings, verdict=verdict, account=account).at(goal=0)


def _shortfall(record: Record, look: Look) -> str:
    settings, rule = record.settings, rule_for(record)
    drawn, cap = look.draws * settings.thin, settings.transitions
    short = f"with an ESS of {math.floor(look.ess)}, short of the {settings.ess} asked for"
    if rule.is_hopeless(look):
        if drawn == cap:
            return f"The run reached its cap of {cap} draws per chain {short}."
        return (
            f"The run gave up at {drawn} draws per chain {short}: at this rate its cap of {cap} "
            "would be far too few."
        )
    if drawn < cap:
        return (
            f"The run ended at {drawn} draws per chain {short}, since more would not fit in "
            "memory. Fit again with --thin, or keep fewer variables with --var."
        )
    ample = 2 * rule.needed(look) * settings.thin
    rounded = int(np.round(ample, 1 - int(math.log10(ample))))
    return (
        f"The run reached its cap of {cap} draws per chain {short}. Go on with "
        f"`aestan resume --ess {settings.ess} --draws {rounded}`."
    )


def why_further(rule: StoppingRule, look: Look, goal: int) -> str:
    if look.ess < rule.aim:
        lack = f"the lowest ESS is {math.floor(look.ess)} of {rule.aim}"
    elif rule.is_apart(look):
        lack = f"R-hat is still {look.rhat:.3f}"
    elif look.seems_multimodal:
        lack = "the chains seem to be in different modes"
    else:
        lack = f"it is too soon to tell whether divergences ({look.divergences} so far) are rare"
    chains = rule.settings.chains
    return f"After {chains * look.draws} draws {lack}. Going on to {chains * goal}."
