"""Training the autoencoder, and deciding what Stan samples. Each method has its function."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from aestan.autoencoder import misfit
from aestan.autoencoder.misfit import Coordinates, Directions
from aestan.autoencoder.network import Autoencoder, Network
from aestan.autoencoder.reconstruction import train_reconstruction
from aestan.common.arrays import generator
from aestan.common.settings import Settings
from aestan.diagnostics.weights import predicted_acceptance
from aestan.layers import Dense, Neural, Subspace, Tanh
from aestan.layers.stack import Stack
from aestan.learning.coordinates import best_coordinates, safe_step, stack_and_scale
from aestan.learning.live_rows import live_rows
from aestan.learning.screening import Screen
from aestan.sampling import cost
from aestan.sampling.correction import can_correct
from aestan.sampling.decoder import diagonalised
from aestan.sampling.plan import Plan, Presampled, plain_stan
from aestan.sampling.target import Target

_ENOUGH_ACCEPTANCE = 0.7
_NEGLIGIBLE_MASS = 5e-4
_SCREENED_SIZES = 3
_WORTHWHILE = 1.3  # how much cheaper an effective draw must be for `latent` to be chosen
_KERAS_SHARE = 0.05


def plan_auto(target: Target, pre: Presampled, settings: Settings) -> Plan:
    if not pre.settled:
        return _unsettled(target, pre, settings)
    planner = _Planner(target, pre, settings)
    plan = planner.latent_if_right() if settings.latent else planner.fastest()
    rows = (
        None
        if plan.corrected
        else live_rows(target, pre, plan, settings.chains * settings.expected_transitions)
    )
    if rows is not None:
        reason = f"Stan sees the rows that matter ({len(rows)}); the correction restores the rest"
        plan = replace(plan, rows=rows, corrected=True, reason=reason)
    return planner.trained_on(plan)


def plan_full(target: Target, pre: Presampled, settings: Settings) -> Plan:
    if not pre.settled:
        return _unsettled(target, pre, settings)
    planner = _Planner(target, pre, settings)
    return planner.trained_on(planner.full("as asked"))


def plan_latent(target: Target, pre: Presampled, settings: Settings) -> Plan:
    planner = _Planner(target, pre, settings)
    if not settings.latent and (plan := planner.cheapest_slice(np.inf)):
        return planner.trained_on(replace(plan, reason="as asked"))
    return planner.latent(planner.coordinates, "as asked")


def plan_paper(target: Target, pre: Presampled, settings: Settings) -> Plan:
    size = min(settings.latent or max(1, target.parameters // 10), target.parameters)
    points = target.reduction.path(pre.samples.points, generator(settings.seed, "paper")).end
    found, training = train_reconstruction(
        points, size, kind=settings.autoencoder, seed=settings.seed
    )
    for turn in diagonalised(surface(found.decode), size, target.regression).layers:
        inward, origin = turn.push(np.eye(size)), np.zeros(size)
        encode = Network(inward, origin).after(found.encode)
        found = Autoencoder(encode, found.decode.after(Network(inward.T, origin)))
    plan = Plan(
        settings.method, "as asked", size, surface(found.decode), reduced=False, corrected=True
    )
    return replace(plan, autoencoder=found, training=training)


def surface(decode: Network) -> Stack:
    """A decoder of the paper's, as layers."""
    last = Stack((Dense(decode.weights, decode.bias),))
    if hidden := decode.hidden:
        return Stack((Dense(hidden.weights, 0 * hidden.bias), Tanh(hidden.bias))) + last
    return last


def _unsettled(target: Target, pre: Presampled, settings: Settings) -> Plan:
    if not pre.probed:
        return plain_stan("pre-sampling did not settle")
    return _Planner(target, pre, settings).full("pre-sampling did not settle, but mixed best here")


class _Planner:
    """The linear layers, learned behind the `later` ones, as plans for `latent` and `full`."""

    def __init__(self, target: Target, pre: Presampled, settings: Settings) -> None:
        self.target, self.pre, self.settings = target, pre, settings
        self.later = pre.probed
        self.samples = pre.samples.behind(self.later)
        self.train, self.held_out = self.samples.split()
        self.screen, self.training = Screen(target, self.later, self.samples), None
        if settings.latent:
            self.directions = misfit.refined(self.samples, min(settings.latent, target.dimension))
            if settings.autoencoder == "linear":
                self.directions, self.training = misfit.keras_trained(
                    self.directions, self.samples, settings.seed
                )
        else:
            most = min(target.dimension, len(self.train) // 2, 200)
            self.directions = misfit.closed_form(self.train, most, rounds=1)
        self.curve = misfit.misfit_by_size(self.directions, self.held_out)

    @cached_property
    def coordinates(self) -> Coordinates:
        return misfit.whitened(self.directions, self.train)

    @cached_property
    def best(self) -> Coordinates:
        """For `full`: at the given size, or at the one that gives the cheapest effective draw."""
        if self.settings.latent:
            return misfit.validated(self.coordinates, self.held_out)
        return best_coordinates(self.target, self.samples, self.later)

    def full(self, reason: str, coordinates: Coordinates | None = None) -> Plan:
        coordinates = coordinates or self.best
        stack, scale = stack_and_scale(coordinates, self.later)
        # With no axis worth its price, the report and the export still show the leading one.
        shown = (
            coordinates
            if coordinates.rank
            else misfit.whitened(self.directions.first(1), self.train)
        )
        return self._shown(Plan("full", reason, coordinates.rank, stack, scale=scale), shown)

    def latent(self, coordinates: Coordinates, reason: str) -> Plan:
        stack, unreached = coordinates.slice() + self.later, self.screen.unreached(coordinates)
        plan = Plan("latent", reason, coordinates.rank, stack, corrected=True, unreached=unreached)
        return self._shown(plan, coordinates)

    def latent_if_right(self) -> Plan:
        predicted, passes = self._judged(self.coordinates)
        reason = f"pre-samples predict an acceptance of {predicted:.2f}"
        if passes and (plan := self.latent(self.coordinates, reason)).unreached < _NEGLIGIBLE_MASS:
            return plan
        is_low = predicted < _ENOUGH_ACCEPTANCE
        why = f"have an acceptance of {predicted:.2f}" if is_low else "miss a tail"
        return self.full(f"the latent directions alone would {why}")

    def fastest(self) -> Plan:
        plan = self.cheapest_slice(self._draw_seconds(None) / _WORTHWHILE)
        if plan and plan.unreached < _NEGLIGIBLE_MASS:
            return plan
        return self.full("no latent size is both right and faster")

    def cheapest_slice(self, best_price: float) -> Plan | None:
        """The size with the cheapest effective draw, if that is below the given price."""

        draws = self.settings.chains * self.settings.expected_transitions
        # Its tails are screened with a density on each side of every value.
        screening = 2 * self.target.dimension * cost.gradient_seconds(self.target) / draws

        def price(size: int, acceptance: float) -> float:
            # Measured: repeats cost the worst parameter this much against NUTS's antithetic draws.
            loss = 2.2 if self.pre.probed else 1.4
            repeats = ((2 - acceptance) / max(acceptance, 1e-9)) ** 3
            return self._draw_seconds(size) * loss * repeats + screening

        def hoped(size: int) -> float:
            """With a Gaussian misfit, log w has a variance of about a quarter to a half of it."""
            return price(size, math.erfc(math.sqrt(self.curve[size]) / 4))

        best, largest = None, len(self.curve) - 1
        sizes = np.geomspace(1, largest, 2 + int(4 * np.log2(largest))).round()
        for size in sorted({int(size) for size in sizes}, key=hoped)[:_SCREENED_SIZES]:
            if hoped(size) < best_price:
                coordinates = misfit.whitened(self.directions.first(size), self.train)
                predicted, passes = self._judged(coordinates)
                if passes and price(size, predicted) < best_price:
                    best_price, best = price(size, predicted), (coordinates, predicted)
        return best and self.latent(best[0], f"pre-samples predict an acceptance of {best[1]:.2f}")

    def trained_on(self, plan: Plan) -> Plan:
        """Let Keras improve on a size that the closed form chose, if the run is long enough."""
        settings, is_slice = self.settings, plan.corrected and plan.rows is None
        rows = 1.0
        if plan.rows is not None and self.target.regression:
            rows = len(plan.rows) / self.target.regression.rows
        gradient = cost.gradient_seconds(self.target, plan.size if is_slice else None, rows)
        run = settings.chains * settings.expected_transitions * self.pre.steps * gradient
        wanted = settings.autoencoder == "linear" and not settings.latent and not self.later
        if not (
            wanted
            and _KERAS_SHARE * run > cost.KERAS_SECONDS
            and 0 < plan.size < self.target.dimension
        ):
            return plan
        start = (
            self.directions.first(plan.size)
            if is_slice
            else Directions(self.best.scale, self.best.axes)
        )
        directions, training = misfit.keras_trained(start, self.samples, settings.seed)
        if min(training.held_out) < 0.95 * training.held_out[0]:
            found = misfit.whitened(directions, self.train)
            trained = (
                self.latent(found, "")
                if is_slice
                else self.full("", misfit.validated(found, self.held_out))
            )
            trained = replace(trained, reason=plan.reason, rows=plan.rows, corrected=plan.corrected)
            return replace(trained, training=training)
        return plan

    def _judged(self, coordinates: Coordinates) -> tuple[float, bool]:
        """The predicted acceptance, and whether the weights can be trusted."""
        weights, held_out = self.screen.log_weights(coordinates), len(self.held_out)
        passes = can_correct(weights, _ENOUGH_ACCEPTANCE, held_out)
        return predicted_acceptance(weights[-held_out:]), passes

    def _draw_seconds(self, latent: int | None) -> float:
        """NUTS takes about 3·d^¼ steps on a Gaussian. A latent draw pays for its weight too."""
        target, output = self.target, cost.output_seconds(self.target)
        steps = 3 * (latent or target.dimension) ** 0.25 + 1
        gradient = (
            cost.gradient_seconds(target, None if self.later else latent) + self.later.price()
        )
        return steps * gradient + output + (cost.gradient_seconds(target) + output if latent else 0)

    def _shown(self, plan: Plan, coordinates: Coordinates) -> Plan:
        stack = self.target.turned(
            plan.stack, plan.size if plan.corrected else self.target.dimension
        )
        autoencoder = self._as_autoencoder(coordinates)
        if not stack.is_linear:
            # Keras has been trained on all but the latest draws.
            unseen = self.held_out if stack.has(Neural) else self.samples
            plan = replace(plan, longest_step=safe_step(unseen.behind(coordinates.whole())))
        return replace(
            plan, stack=stack, autoencoder=autoencoder, misfit=self.curve, training=self.training
        )

    def _as_autoencoder(self, coordinates: Coordinates) -> Autoencoder:
        """The slice as one matrix each way, on θ. Layers that are not linear give their secant."""
        stack, moves = coordinates.slice() + self.later, np.eye(coordinates.rank)
        units = self.pre.samples.points.std(axis=0) + 1e-300 if self.later else coordinates.scale
        outward = (stack.decode(moves) - stack.decode(-moves)) / 2
        lengths = np.linalg.norm(outward / units, axis=1, keepdims=True) + 1e-300
        rows = outward / units / lengths
        inward = np.linalg.solve(rows @ rows.T + 1e-12 * moves, rows) / lengths / units
        reduction, regression = self.target.reduction, self.target.regression
        centre, inward = (stack + reduction).decode(0 * moves[0]), reduction.push(inward)
        for layer in reduction.layers:
            if regression and isinstance(layer, Subspace):
                inward[:, regression.span] /= layer.scale**2
        decode = Network(reduction.push(outward).T, centre)
        return Autoencoder(Network(inward, -inward @ centre), decode)
