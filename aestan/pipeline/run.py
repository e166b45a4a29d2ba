"""One run through the stages, from wherever its state stands."""

from dataclasses import replace
from typing import Any

import numpy as np

from aestan.autoencoder.network import Autoencoder
from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.common.progress import Progress
from aestan.diagnostics.check import MISSED_MODE, Verdict, check, missed_mode
from aestan.engines.base import LP
from aestan.learning.planning import Plan, first_plan, handed_over
from aestan.learning.presample import presample
from aestan.pipeline.fallback import next_plan, preferred
from aestan.sampling.draws import Drawer
from aestan.sampling.target import BadRewrite, Target
from aestan.sampling.walk import FIRST_STREAM, Sampler
from aestan.stan.columns import as_variables, select
from aestan.stan.emit import emit_for_sampling
from aestan.stan.program import OUTPUT_BLOCKS
from aestan.storage.checkpoints import Checkpoints
from aestan.storage.record import Record
from aestan.storage.state import State

# Far enough apart that no attempt reaches the random streams of the next.
_STREAMS_PER_ATTEMPT = 100_000_000


class Run:
    """`record` and `state` hold at every moment what a checkpoint needs."""

    def __init__(
        self,
        target: Target,
        record: Record,
        state: State,
        progress: Progress,
        checkpoints: Checkpoints,
        client: Any,
    ) -> None:
        self.target, self.record, self.state = target, record, state
        self.problem, self.settings = target.problem, record.settings
        self._progress, self._checkpoints, self._client = progress, checkpoints, client
        self._drawer: Drawer | None = None

    def complete(self) -> None:
        """Pre-sample, train, emit, sample, correct and check; `auto` then mends a failed check."""
        if not self.target.dimension:
            self.generate_only()
            return
        may_retry = not self.record.draws
        if self.state.plan is None:
            self.presample()
            self.train()
        attempts = []
        while True:
            self.emit()
            self.sample()
            self.correct_and_check()
            attempts.append((self.record, self.state))
            if not (may_retry and self.retry()):
                break
        self.record, self.state = attempts[preferred([record.verdict for record, _ in attempts])]

    def salvage(self) -> None:
        """After an interruption, turn what Stan has drawn into draws of the model."""
        if self._drawer and self.state.pending:
            self.correct_and_check()

    def presample(self) -> None:
        if self.state.presampled is None:
            starts, notes = self.target.project(self.state.starts), self.record.account.notes
            with self._progress.stage("pre-sample") as advance:
                self.state.presampled = presample(
                    self.target, starts, self.settings, notes, advance
                )
            self._checkpoints.offer(self.snapshot)

    def train(self) -> None:
        assert self.state.presampled
        with self._progress.stage("train"):
            notes = self.record.account.notes
            self.state.plan = first_plan(self.target, self.state.presampled, self.settings, notes)

    def emit(self) -> None:
        with self._progress.stage("emit"):
            while True:
                try:
                    self._drawer = self._load()
                    return
                except BadRewrite as error:
                    self._do_without(error)

    def sample(self) -> None:
        drawer, state, settings = self._drawer, self.state, self.settings
        assert drawer
        if state.walk is None:
            assert state.presampled
            self._checkpoints.offer(self.snapshot)
            ends = self._in(drawer.target, state.presampled.ends)
            starts = drawer.target.project(state.starts)
            attempt = 1 + (drawer.plan.method == "full") + drawer.plan.stan_adapts
            with self._progress.stage("warm-up"):
                state.walk = drawer.warmed_up(
                    replace(state.presampled, ends=ends),
                    starts,
                    FIRST_STREAM + attempt * _STREAMS_PER_ATTEMPT,
                )
        wanted = settings.draws - self.record.draws - state.pending_draws
        with self._progress.stage("sample", wanted * settings.chains) as advance:
            for block in drawer.blocks(state.walk, wanted):
                state.add(block)
                advance(block.points.shape[1] * settings.chains)
                self._checkpoints.offer(self.snapshot)

    def correct_and_check(self) -> None:
        drawer, state, record = self._drawer, self.state, self.record
        assert drawer
        modes_differ = MISSED_MODE in record.verdict.failures  # more draws do not mend it
        variables, stats = record.variables, record.stats
        if state.pending:
            with self._progress.stage("correct"):
                z, table = state.joined_pending()
                theta, new_stats = drawer.corrected(z, table, record.draws)
                variables = _extended(variables, self._outputs(theta))
                stats = _extended(stats, new_stats)
                if drawer.plan.stan_adapts and state.presampled:
                    ends = state.presampled.ends
                    modes_differ |= missed_mode(z, table[..., LP], ends, self.target.density(ends))
        with self._progress.stage("check"):
            verdict = self._check(variables, stats, drawer.plan.method)
        if modes_differ:
            verdict.failures.append(MISSED_MODE)
        record.variables, record.stats, record.verdict = variables, stats, verdict
        state.pending = []

    def retry(self) -> bool:
        """Start again with a safer plan, if the check failed and there is one."""
        record, state = self.record, self.state
        assert state.plan and state.presampled
        plan = next_plan(state.plan, record.verdict, self.target, state.presampled, self.settings)
        if plan:
            account = replace(record.account)
            self.record = replace(
                record, account=account, variables={}, stats={}, verdict=Verdict()
            )
            self.state = replace(state, plan=plan, walk=None, pending=[])
        return plan is not None

    def generate_only(self) -> None:
        account, settings = self.record.account, self.settings
        account.method, account.reason = "full", "the model has no parameters"
        with self._progress.stage("sample"):
            nothing = np.zeros((settings.chains, settings.draws - self.record.draws, 0))
            variables = _extended(self.record.variables, self._outputs(nothing))
        self.record.variables = variables
        self.record.verdict = check({}, variables, {}, "full", settings)

    def snapshot(self, *, final: bool = False) -> Record:
        record = self.record
        account = replace(
            record.account,
            complete=final,
            seconds=dict(self._progress.seconds),
            printed=list(self.problem.engine.printed),
        )
        if plan := self.state.plan:
            account.method, account.reason, account.latent = plan.method, plan.reason, plan.size
        state = replace(self.state, presampled=None) if final else self.state
        decoder = {k: v for k, v in record.arrays.items() if k.startswith("decoder.")}
        return replace(record, account=account, arrays=state.to_arrays() | decoder)

    def _load(self) -> Drawer:
        plan, state = self.state.plan, self.state
        assert plan
        target = self.target.unreduced() if self.settings.approximate else self.target
        if state.walk is None:
            assert state.presampled
            near = self._in(target, state.presampled.ends)
        else:
            near = state.walk.points
            near = (
                near if plan.chart is None or plan.method == "ae-hmc" else plan.chart.decode(near)
            )
        loaded = target.on_rows(plan.rows).load(plan.chart, near)
        sampler: Sampler = loaded.model
        if self._client is not None:
            from aestan.engines.cluster import ClusterSampler, Shipment

            program, problem = loaded.program, self.problem
            shipment = Shipment(
                problem.engine.name, program.source, program.is_emitted, loaded.data, problem.seed
            )
            sampler = ClusterSampler(self._client, shipment)
        self._describe(plan, target)
        return Drawer(plan, target, loaded, sampler, self.settings)

    def _describe(self, plan: Plan, target: Target) -> None:
        record, account = self.record, self.record.account
        decoder = target.decoder(plan.chart)
        record.program = emit_for_sampling(self.problem.program, decoder).text
        record.arrays = {f"decoder.{name}": weights for name, weights in decoder.weights.items()}
        account.trained_by_keras, account.template = plan.training is not None, decoder.template
        account.folded = decoder.fold.coefficients.name if decoder.fold else None
        account.dropped = account.dimension - target.dimension

    def _do_without(self, error: BadRewrite) -> None:
        """The emitted program failed its check: drop the fold, or else the rewrite."""
        plan, notes = self.state.plan, self.record.account.notes
        assert plan
        if self.state.walk is not None:
            raise AestanError(f"The stored latent program no longer runs: {error}. Fit again.")
        own_coordinates = self.settings.approximate or self.target.reduction is None
        if self.target.regression and own_coordinates and isinstance(plan.chart, Autoencoder):
            notes.append(f"The folded program was dropped, which costs only speed: {error}.")
            self.target = replace(self.target, regression=None)
        elif self.settings.method in ("auto", "full") and plan.chart is not None:
            self.state.plan = handed_over(plan, f"the emitted program was dropped ({error})")
        else:
            raise InputError(
                f"{self.problem.program.source.name}: --method {self.settings.method} needs a "
                f"latent program, but {error}. Use --method auto, or the other --engine."
            )

    def _in(self, target: Target, points: Array) -> Array:
        """Pre-sampled u, for a target that may be on θ."""
        if target.reduction is self.target.reduction:
            return points
        return self.target.lift(points, np.random.default_rng([self.settings.seed, 3]))[0]

    def _outputs(self, theta: Array) -> dict[str, Array]:
        chains, draws, dimension = theta.shape
        flat = theta.reshape(chains * draws, dimension)
        names, values = self.problem.model.outputs(flat, chains * self.record.draws)
        variables = as_variables(names, values.reshape(chains, draws, len(names)))
        for found in self.problem.program.declarations(*OUTPUT_BLOCKS):
            values = variables.get(found.name, np.array(np.nan))
            if found.type.base == "int" and np.isfinite(values).all():
                variables[found.name] = values.astype(np.int64)
        return variables

    def _check(self, variables: dict[str, Array], stats: dict[str, Array], method: str) -> Verdict:
        parameters = select(variables, self.record.account.parameters)
        derived = {k: v for k, v in variables.items() if k not in parameters}
        return check(parameters, derived, stats, method, self.settings)


def _extended(earlier: dict[str, Array], later: dict[str, Array]) -> dict[str, Array]:
    if not earlier:
        return later
    return {name: np.concatenate([values, later[name]], axis=1) for name, values in earlier.items()}
