"""Training the autoencoder, and deciding what Stan samples."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.coordinates import AnyFunnel, Coordinates
from aestan.autoencoder.coupled_funnel import CoupledFunnel
from aestan.autoencoder.misfit import Presamples, Subspace
from aestan.autoencoder.network import Autoencoder, Training
from aestan.autoencoder.reconstruction import train_reconstruction
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.weights import predicted_acceptance
from aestan.learning.live_rows import live_rows
from aestan.learning.presample import Presampled
from aestan.learning.stacks import (
    coupled_coordinates,
    diagonal_coordinates,
    find_funnel,
    full_coordinates,
)
from aestan.sampling import cost
from aestan.sampling.correction import has_outlying_weight, weights_at
from aestan.sampling.target import Chart, Target

STAN_WARMUP = 1000

_ENOUGH_ACCEPTANCE = 0.7
_SCREENED_SIZES = 3
_WORTHWHILE = 1.3  # how much cheaper an effective draw must be for `latent` to be chosen
_CHECKED_DRAWS = 200
_KERAS_SHARE = 0.05


@dataclass(frozen=True)
class Plan:
    method: str
    reason: str
    size: int
    chart: Chart
    coordinates: Coordinates | None  # None for the paper's methods
    autoencoder: Autoencoder  # on θ
    misfit: Array  # held out, by latent size from 0
    training: Training | None = None
    stan_adapts: bool = False  # from the initial values, as plain Stan would
    adapt_delta: float = 0.0  # at least
    rows: Array | None = None  # of a regression, if Stan sees only these

    @property
    def needs_correction(self) -> bool:
        return self.method in ("latent", "paper") or self.rows is not None

    @property
    def funnel(self) -> AnyFunnel | None:
        return self.chart.funnel if isinstance(self.chart, Coordinates) else None


def first_plan(target: Target, pre: Presampled, settings: Settings, notes: list[str]) -> Plan:
    dimension = target.witnesses.shape[1]
    if settings.latent and settings.latent > dimension:
        notes.append(f"--latent {settings.latent} was lowered to the {dimension} parameters.")
    size = min(settings.latent or 0, dimension)
    if settings.approximate:
        return _paper_plan(target, pre, settings, size or max(1, dimension // 10))
    if settings.method != "latent" and not (pre.settled and pre.can_rotate):
        plan = _full_plan(target, pre, diagonal_coordinates(pre.samples), "no rotation could run")
        if pre.settled:
            return plan
        reason = "pre-sampling did not settle"
        return as_coupled(plan, target, pre, reason) or handed_over(plan, reason)
    if size:
        return _on_live_rows(_sized_plan(target, pre, settings, size), target, pre, settings)
    return _automatic_plan(target, pre, settings)


def as_full(plan: Plan, target: Target, pre: Presampled, reason: str) -> Plan:
    """`full` with the autoencoder of a `latent` plan."""
    assert plan.coordinates
    coordinates = misfit.validated(plan.coordinates, pre.samples.split()[1])
    chart = target.full_chart(coordinates)
    return replace(plan, method="full", reason=reason, chart=chart, coordinates=coordinates)


def freely_sized(target: Target, pre: Presampled, reason: str) -> Plan:
    return _full_plan(target, pre, full_coordinates(target, pre.samples), reason)


def as_coupled(plan: Plan, target: Target, pre: Presampled, reason: str) -> Plan | None:
    """`full` with a coupled funnel, unless the plan has one or the posterior is of another form."""
    if isinstance(plan.funnel, CoupledFunnel) or not (plan.coordinates and pre.can_rotate):
        return None
    coordinates = coupled_coordinates(target, pre.samples, plan.coordinates)
    reason = f"{reason}, so the group effects are whitened together"
    return _full_plan(target, pre, coordinates, reason) if coordinates else None


def handed_over(plan: Plan, reason: str) -> Plan:
    """Plain Stan, with the user's settings."""
    reason = f"{reason}, so Stan's own adaptation took over"
    plain = replace(plan, method="full", size=0, chart=None, rows=None, adapt_delta=0.0)
    return replace(plain, reason=reason, stan_adapts=True)


def _sized_plan(target: Target, pre: Presampled, settings: Settings, size: int) -> Plan:
    funnel = None if settings.method == "latent" else find_funnel(target, pre.samples)
    samples = pre.samples.straightened(funnel)
    train, held_out = samples.split()
    subspace, training = misfit.refined(samples, size), None
    if settings.autoencoder == "linear":
        subspace, training = misfit.keras_trained(subspace, samples, settings.seed)
    coordinates = replace(misfit.whitened(subspace, train), funnel=funnel)
    curve = misfit.misfit_by_size(subspace, held_out)
    plan = replace(_latent_plan(target, coordinates, curve), training=training)
    if settings.method == "full":
        return as_full(plan, target, pre, "as asked")
    if funnel:
        return as_full(plan, target, pre, "the posterior has a funnel, which latent cannot follow")
    predicted, passes = _Screen(target, pre.samples).judge(coordinates)
    if settings.method == "latent":
        return replace(plan, reason="as asked")
    if passes:
        return replace(plan, reason=f"pre-samples predict an acceptance of {predicted:.2f}")
    verdict = "which is too low" if predicted < _ENOUGH_ACCEPTANCE else "but with outlying weights"
    reason = f"pre-samples predict an acceptance of {predicted:.2f} for latent, {verdict}"
    return as_full(plan, target, pre, reason)


def _automatic_plan(target: Target, pre: Presampled, settings: Settings) -> Plan:
    train, held_out = pre.samples.split()
    most = target.dimension if settings.method == "latent" else target.dimension // 2
    subspace = misfit.closed_form(train, max(1, min(most, len(train) // 2, 200)), rounds=1)
    curve = misfit.misfit_by_size(subspace, held_out)
    plan = (
        None if settings.method == "full" else _best_latent(target, pre, settings, subspace, curve)
    )
    if plan is None:
        reason = (
            "as asked" if settings.method == "full" else "no latent size is both right and faster"
        )
        plan = _full_plan(target, pre, full_coordinates(target, pre.samples), reason, subspace)
    plan = _on_live_rows(plan, target, pre, settings)

    per_draw = pre.steps * cost.gradient_seconds(
        target, plan.size if plan.method == "latent" else None
    )
    if plan.rows is not None and target.regression:
        per_draw *= len(plan.rows) / target.regression.total_rows
    repays = _KERAS_SHARE * settings.chains * settings.draws * per_draw > cost.KERAS_SECONDS
    trainable = settings.autoencoder == "linear" and not plan.funnel
    if trainable and repays and 0 < plan.size < target.dimension:
        return _trained_on(plan, target, pre, settings)
    return plan


def _on_live_rows(plan: Plan, target: Target, pre: Presampled, settings: Settings) -> Plan:
    if settings.method != "auto" or plan.method != "full" or not plan.coordinates:
        return plan
    rows = live_rows(target, pre, plan.coordinates, settings.chains * settings.draws)
    if rows is None:
        return plan
    reason = f"Stan sees the rows that matter ({len(rows)}); the correction restores the rest"
    return replace(plan, rows=rows, reason=reason)


def _trained_on(plan: Plan, target: Target, pre: Presampled, settings: Settings) -> Plan:
    """Let Keras improve on a size that the closed form chose."""
    assert plan.coordinates
    start = Subspace(plan.coordinates.scale, plan.coordinates.axes)
    subspace, training = misfit.keras_trained(start, pre.samples, settings.seed)
    if min(training.held_out) > 0.95 * training.held_out[0]:
        return replace(plan, training=training)
    trained = _latent_plan(target, misfit.whitened(subspace, pre.samples.split()[0]), plan.misfit)
    trained = replace(trained, reason=plan.reason, training=training, rows=plan.rows)
    return trained if plan.method == "latent" else as_full(trained, target, pre, plan.reason)


def _best_latent(
    target: Target, pre: Presampled, settings: Settings, subspace: Subspace, curve: Array
) -> Plan | None:
    """The size with the cheapest effective draw. None where `full` is about as cheap."""
    forced, largest = settings.method == "latent", len(curve) - 1
    best_price, best = (np.inf if forced else _draw_seconds(target, None) / _WORTHWHILE), None
    screen, train = _Screen(target, pre.samples), pre.samples.split()[0]

    def price(size: int, acceptance: float) -> float:
        # Measured: repeats cost the worst parameter this much against NUTS's antithetic draws.
        return _draw_seconds(target, size) * 1.4 * ((2 - acceptance) / max(acceptance, 1e-9)) ** 3

    def hoped(size: int) -> float:
        """With a Gaussian misfit, log w has a variance of about a quarter to a half of it."""
        return price(size, math.erfc(math.sqrt(curve[size]) / 4))

    sizes = np.geomspace(1, largest, 2 + int(4 * np.log2(largest))).round()
    for size in sorted({int(size) for size in sizes}, key=hoped)[:_SCREENED_SIZES]:
        if hoped(size) < best_price:
            coordinates = misfit.whitened(subspace.first(size), train)
            predicted, passes = screen.judge(coordinates)
            if passes and price(size, predicted) < best_price:
                best_price, best = price(size, predicted), (coordinates, predicted)
    if best is None and forced:
        coordinates = misfit.whitened(subspace, train)
        best = coordinates, screen.judge(coordinates)[0]
    if best is None:
        return None
    reason = "as asked" if forced else f"pre-samples predict an acceptance of {best[1]:.2f}"
    return replace(_latent_plan(target, best[0], curve), reason=reason)


def _draw_seconds(target: Target, latent: int | None) -> float:
    """NUTS takes about 3·d^¼ steps on a Gaussian. A latent draw pays for its weight too."""
    steps = 3 * (latent or target.dimension) ** 0.25 + 1
    weight = cost.gradient_seconds(target) + cost.output_seconds(target) if latent else 0
    return steps * cost.gradient_seconds(target, latent) + weight + cost.output_seconds(target)


class _Screen:
    """Pre-samples come from the posterior, so they show mass that a proposal would never visit."""

    def __init__(self, target: Target, samples: Presamples) -> None:
        self._target = target
        self._points = samples.points[-_CHECKED_DRAWS:]
        self._held_out = len(samples.split()[1])
        self._density = np.zeros(0)

    def judge(self, coordinates: Coordinates) -> tuple[float, bool]:
        """The predicted acceptance, and whether `latent` can be trusted."""
        density_at = self._target.density
        if not self._density.size:
            self._density = density_at(self._points)
        weights = weights_at(coordinates, self._points, self._density, density_at)
        predicted = predicted_acceptance(weights[-self._held_out :])
        return predicted, predicted >= _ENOUGH_ACCEPTANCE and not has_outlying_weight(weights)


def _latent_plan(target: Target, coordinates: Coordinates, curve: Array) -> Plan:
    linear = coordinates.slice()
    chart = target.slice_chart(linear)
    return Plan("latent", "", coordinates.rank, chart, coordinates, target.in_theta(linear), curve)


def _full_plan(
    target: Target,
    pre: Presampled,
    coordinates: Coordinates,
    reason: str,
    subspace: Subspace | None = None,
) -> Plan:
    train, held_out = pre.samples.split()
    subspace = subspace or misfit.closed_form(train, 1, rounds=0)
    # With no axis worth its price, the report and the export still show the leading one.
    shown = coordinates if coordinates.rank else misfit.whitened(subspace.first(1), train)
    curve = misfit.misfit_by_size(subspace, held_out)
    chart = target.full_chart(coordinates)
    autoencoder = target.in_theta(shown.slice())
    return Plan("full", reason, coordinates.rank, chart, coordinates, autoencoder, curve)


def _paper_plan(target: Target, pre: Presampled, settings: Settings, size: int) -> Plan:
    points = target.lift(pre.samples.points, np.random.default_rng([settings.seed, 2]))[0]
    autoencoder, training = train_reconstruction(
        points, size, kind=settings.autoencoder, seed=settings.seed
    )
    chart = target.unreduced().slice_chart(autoencoder)
    return Plan(settings.method, "as asked", size, chart, None, autoencoder, np.zeros(0), training)
