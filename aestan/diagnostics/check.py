"""The verdict on a run. A warning is what Stan would warn of; a failure means: do not use these."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.common.wording import first_few
from aestan.diagnostics.chance import chance_rhat
from aestan.diagnostics.convergence import FEWEST_DRAWS, Convergence, convergence
from aestan.diagnostics.gathering import gathering
from aestan.diagnostics.weights import heavy_tailed, pareto_k
from aestan.stan.columns import as_table

RHAT_WARNS, RHAT_FAILS = 1.01, 1.05
ESS_PER_CHAIN_WARNS, ESS_FAILS = 100, 200
DIVERGENT_SHARE_FAILS = 0.0025
_BFMI_WARNS = 0.3
_ACCEPTANCE_FAILS = 0.5
_PARETO_FAILS = 0.7
_HARMLESS_WEIGHT = 5  # times the mean: below this the shape of the tail is of no consequence
_DERIVED_COLUMNS = 500

_UNREACHED_FAILS = 0.002
DIVERGED = "transitions diverged, which can bias the draws."


@dataclass
class Verdict:
    """None: not defined for this run."""

    rhat: float | None = None
    rhat_name: str = ""
    ess_bulk: float | None = None
    ess_bulk_name: str = ""
    ess_tail: float | None = None
    ess_tail_name: str = ""
    divergences: int = 0
    diverged_often: bool = False
    acceptance: float | None = None
    pareto_k: float | None = None
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def check(
    parameters: Mapping[str, Array],
    derived: Mapping[str, Array],
    stats: Mapping[str, Array],
    settings: Settings,
    acceptance: float | None = None,
    unreached: float = 0.0,
) -> Verdict:
    """Every array starts with (chain, draw). The last two describe a correction's proposals."""
    verdict = Verdict(acceptance=acceptance)
    if parameters:
        if "mh_log_weight" in stats:
            _check_correction(verdict, stats["mh_log_weight"], acceptance or 0.0, unreached)
        stuck = list(verdict.failures)
        names, table = as_table(parameters)
        _check_divergences(verdict, names, table, divergence_counts(stats), settings.thin)
        _check_transitions(verdict, stats, settings)
        _check_mixing(verdict, names, table, stats["lp"], settings)
        if stuck:  # all else follows from it, and their remedies would mislead
            verdict.failures, verdict.warnings = stuck, []
    _check_derived(verdict, derived, parameters, settings)
    return verdict


def are_too_many(divergences: float, draws: int) -> bool:
    return divergences > max(1, DIVERGENT_SHARE_FAILS * draws)


def divergence_counts(stats: Mapping[str, Array]) -> Array:
    """For each kept draw, with those of the transitions that thinning left out before it."""
    return stats.get("n_divergent", stats["diverging"])


def _check_correction(
    verdict: Verdict, weights: Array, acceptance: float, unreached: float
) -> None:
    remedy = "Raise --latent, or use --method auto or full."
    if acceptance < _ACCEPTANCE_FAILS:
        verdict.failures.append(
            f"The correction accepted {acceptance:.1%} of the proposals, so the draws are "
            f"stuck: the latent size is too small for this posterior. {remedy}"
        )
    if unreached > _UNREACHED_FAILS:
        verdict.failures.append(
            f"No proposal reaches a tail with about {unreached:.1%} of the posterior. {remedy}"
        )
    weights = weights[np.isfinite(weights)]
    if weights.size and np.ptp(weights) > 1e-4:
        shape = pareto_k(weights)
        verdict.pareto_k = shape if np.isfinite(shape) else None
        if shape > _PARETO_FAILS and np.exp(weights - weights.max()).mean() < 1 / _HARMLESS_WEIGHT:
            verdict.failures.append(
                f"The weights have a Pareto k of {shape:.2f}, so the proposals miss part of the "
                f"posterior. {remedy}"
            )


def _check_divergences(
    verdict: Verdict, names: list[str], table: Array, counts: Array, thin: int
) -> None:
    verdict.divergences, total = int(counts.sum()), counts.size * thin
    if verdict.divergences:
        verdict.diverged_often = are_too_many(verdict.divergences, total)
        where = f"{found} " if (found := gathering(names, table, counts)) else ""
        (verdict.failures if verdict.diverged_often else verdict.warnings).append(
            f"{verdict.divergences} of {total} {DIVERGED} "
            f"{where}Raise --adapt-delta toward 1, or reparameterise the model."
        )


def _check_transitions(verdict: Verdict, stats: Mapping[str, Array], settings: Settings) -> None:
    draws = stats["diverging"].size
    if saturated := int((stats["tree_depth"] >= settings.max_depth).sum()):
        verdict.warnings.append(
            f"{saturated} of {draws} draws needed the maximum tree depth of "
            f"{settings.max_depth}, which costs efficiency. Raise --max-depth."
        )
    energy = stats.get("sampler_energy")
    if energy is not None and energy.shape[1] >= FEWEST_DRAWS:
        with np.errstate(all="ignore"):
            bfmi = (np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1)
        if low := int((bfmi < _BFMI_WARNS).sum()):
            verdict.warnings.append(
                f"{low} of {len(bfmi)} chains have an E-BFMI below {_BFMI_WARNS}, so the tails may "
                "be poorly explored. Reparameterise the model."
            )


def _rhat_warns(verdict: Verdict, settings: Settings, values: int) -> float:
    """A run that stopped at the ESS asked for is too short to hold all its values below 1.01."""
    ess = min(verdict.ess_bulk or 0, verdict.ess_tail or 0)
    if settings.ess is None or ess < settings.ess:
        return RHAT_WARNS
    return min(max(RHAT_WARNS, chance_rhat(ess, settings.chains, values)), RHAT_FAILS)


def _check_mixing(
    verdict: Verdict, names: list[str], table: Array, density: Array, settings: Settings
) -> None:
    chains, draws = table.shape[:2]
    if draws < FEWEST_DRAWS:
        verdict.failures.append(f"{draws} draws per chain are too few to check. Raise --draws.")
        return
    if not np.isfinite(table).all():
        verdict.failures.append("Some parameters are not finite. Give them proper priors.")
    if heavy := [names[column] for column in np.flatnonzero(heavy_tailed(table))]:
        shown = first_few(heavy, 3)
        verdict.warnings.append(
            f"The tails of {shown} are so heavy that "
            "means and SDs are unreliable, with any sampler. Report quantiles."
        )
    found = convergence(table)
    if np.isnan(found.ess_bulk).all():
        verdict.failures.append("No chain moved. Check the model, or give --inits.")
        return
    verdict.rhat, verdict.rhat_name = _worst_rhat(found, names)
    density_rhat = float(convergence(density[..., None]).rhat[0])
    if density_rhat > max(verdict.rhat, RHAT_WARNS):
        verdict.rhat, verdict.rhat_name = density_rhat, "lp"
    verdict.ess_bulk, verdict.ess_bulk_name = _lowest(found.ess_bulk, names)
    verdict.ess_tail, verdict.ess_tail_name = _lowest(found.ess_tail, names)

    if verdict.rhat > RHAT_FAILS:
        # Before the divergences, if it is the further beyond its limit.
        allowed = (verdict.rhat - 1) / (RHAT_FAILS - 1) * chains * draws * settings.thin
        verdict.failures.insert(
            len(verdict.failures) if are_too_many(verdict.divergences, round(allowed)) else 0,
            f"R-hat is {verdict.rhat:.3g} for {verdict.rhat_name}: the chains disagree. Raise "
            "--draws, and look for several modes or parameters that the data do not identify.",
        )
    elif verdict.rhat > _rhat_warns(verdict, settings, len(names)):
        verdict.warnings.append(
            f"R-hat is {verdict.rhat:.3f} for {verdict.rhat_name}, above {RHAT_WARNS}. "
            "Add draws with `aestan resume --draws`."
        )
    lowest, kind, name = min(
        (verdict.ess_bulk, "bulk", verdict.ess_bulk_name),
        (verdict.ess_tail, "tail", verdict.ess_tail_name),
    )
    too_few = verdict.ess_bulk < ESS_FAILS or verdict.ess_tail < ESS_FAILS / 2
    # An ESS that was asked for need not grow with the chains, beyond the usual four.
    wanted = ESS_PER_CHAIN_WARNS * (min(chains, 4) if settings.ess else chains)
    if too_few or lowest < wanted:
        (verdict.failures if too_few else verdict.warnings).append(
            f"The {kind} ESS is only {lowest:.0f} for {name}, so its summaries are imprecise. "
            "Add draws with `aestan resume --draws`."
        )


def _check_derived(
    verdict: Verdict,
    derived: Mapping[str, Array],
    parameters: Mapping[str, Array],
    settings: Settings,
) -> None:
    """Transformed parameters and generated quantities, the smallest first, within a budget."""
    verdict.warnings += _undefined(derived)
    chosen, columns = {}, 0
    for name, values in sorted(derived.items(), key=lambda item: item[1].size):
        columns += values[0, 0].size
        if columns <= _DERIVED_COLUMNS:
            chosen[name] = values
    if chosen and parameters and not verdict.failures:
        names, table = as_table(chosen)
        rhat, name = _worst_rhat(convergence(table), names)
        count = len(names) + sum(values[0, 0].size for values in parameters.values())
        if rhat > _rhat_warns(verdict, settings, count) >= (verdict.rhat or 0):
            verdict.warnings.append(
                f"R-hat is {rhat:.3f} for {name}. Add draws with `aestan resume --draws`."
            )


def _undefined(derived: Mapping[str, Array]) -> Iterator[str]:
    never, sometimes = list[str](), dict[str, Array]()
    for name, values in derived.items():
        if (is_nan := np.isnan(values)).any():
            is_nan = is_nan.reshape(values.shape[0] * values.shape[1], -1)
            is_unset = np.asarray(is_nan.all(axis=0))
            never += [name] * bool(is_unset.any())
            if (failed := np.asarray(is_nan[:, ~is_unset].any(axis=1))).any():
                sometimes[name] = failed
    if sometimes:
        lost = np.any(list(sometimes.values()), axis=0)
        yield (
            f"In {lost.sum()} of {lost.size} draws, values of {first_few(list(sometimes))} are "
            "NaN. Their summaries are of the other draws, and are biased if the failures favour "
            "some region. Check that the generated quantities do not reject."
        )
    if never:
        yield (
            f"In every draw, values of {first_few(never)} are NaN. Check that the program sets "
            "them, and that its generated quantities do not reject."
        )


def _worst_rhat(found: Convergence, names: list[str]) -> tuple[float, str]:
    rhat = np.nan_to_num(found.rhat, nan=0, posinf=1e9)
    return float(rhat.max()), names[int(rhat.argmax())]


def _lowest(ess: Array, names: list[str]) -> tuple[float, str]:
    if np.isnan(ess).all():
        return 0.0, names[0]
    return float(np.nanmin(ess)), names[int(np.nanargmin(ess))]
