"""Is aestan right on posteriordb?

python -m benchmarks.posteriordb CHECKOUT            every emitted density, every reference
python -m benchmarks.posteriordb CHECKOUT --large    five large models against plain Stan
"""

import argparse
import json
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import aestan
from aestan.autoencoder.misfit import Coordinates
from aestan.common.arrays import Array
from aestan.common.settings import Settings
from aestan.diagnostics.agreement import agreement_of_draws, moments
from aestan.diagnostics.convergence import convergence
from aestan.inputs.problem import initial_points, load_problem, read_program
from aestan.layers import Funnel
from aestan.layers.stack import Stack
from aestan.sampling.target import BadRewrite, Target, find_target
from aestan.stan.columns import as_table
from benchmarks.accuracy import accuracy
from benchmarks.database import Posterior, posteriors
from benchmarks.timing import REFERENCE_SEED, by_name, run_rival

LARGE = (
    "radon_all-radon_variable_intercept_noncentered",
    "irt_2pl-irt_2pl",
    "lsat_data-lsat_model",
    "election88-election88_full",
    "ovarian-logistic_regression_rhs",
)


def densities(posterior: Posterior, settings: Settings) -> str:
    """Load each kind of emitted program. Each load compares densities and gradients."""
    notes: list[str] = []
    try:
        problem = load_problem(read_program(posterior.model), posterior.data(), settings, notes)
        starts = initial_points(problem, None, 4, notes)
    except aestan.InputError as error:
        return f"not loaded: {error}"
    rng = np.random.default_rng(settings.seed)
    folded = find_target(problem, starts.shape[1], None)
    try:
        for target in (Target(problem, starts.shape[1]), *[folded] * bool(folded.regression)):
            points = target.reduction.encode(starts)
            axes = np.linalg.qr(rng.normal(size=(target.dimension, min(3, target.dimension))))[0]
            scale, stretch = (0.5 + rng.random((size,)) for size in axes.shape)
            coordinates = Coordinates(points[0], scale, axes, stretch)
            funnel = Stack((_any_funnel(0 * points[0], rng),))
            for stack in (coordinates.whole(), coordinates.slice(), coordinates.whole() + funnel):
                target.load(stack, stack.encode(points))
    except BadRewrite as error:
        notes.append(str(error))
    return f"MISMATCH: {notes[0]}" if notes else "match, folded" if folded.regression else "match"


def _any_funnel(centre: Array, rng: np.random.Generator) -> Funnel:
    """The first parameter shifts and scales all the others."""
    first, (shift, rates) = np.zeros(1, int), 0.3 * rng.normal(size=(2, len(centre), 1))
    shift[0] = rates[0] = 0
    return Funnel(centre, first, shift, first, np.ones(1), rates)


def against_reference(posterior: Posterior, settings: Settings) -> str:
    result = aestan.fit(
        posterior.model, posterior.data(), seed=settings.seed, engine=settings.engine
    )
    reference = posterior.reference()
    table = result.draws_pd()[list(reference)].to_numpy().reshape(4, -1, len(reference))
    found = accuracy(table, moments(np.stack(list(reference.values()), axis=2)))
    outcome = "agrees" if found.passes else "disagrees"
    if result.ok and not found.passes:
        outcome = (
            f"disagrees, with a warning: {result.warnings}"
            if result.warnings
            else "WRONG IN SILENCE"
        )
    return f"{outcome}{'' if result.ok else ', status 3'}: {found}; {_how(result)}"


def against_plain_stan(posterior: Posterior, settings: Settings, work: Path) -> str:
    """By the test of `aestan compare`. Plain Stan's draws are kept for next time."""
    data, kept = work / posterior.name / "data.json", work / posterior.name / "plain.npy"
    data.parent.mkdir(parents=True, exist_ok=True)
    data.write_text(json.dumps(posterior.data()))
    if not kept.exists():
        np.save(kept, run_rival("stan", posterior.model, data, REFERENCE_SEED).draws)
    plain = np.load(kept)
    result = aestan.fit(posterior.model, data, seed=settings.seed, engine=settings.engine)
    own = by_name(*as_table(result._record.parameters))
    found = agreement_of_draws(own, plain)
    return (
        f"{'agrees' if found.agrees else 'disagrees'}{'' if result.ok else ', status 3'}: "
        f"worst z {found.worst_z.max():.1f} of {found.threshold:.1f}; unclipped, "
        f"{accuracy(own, moments(plain))}; {_how(result)}; "
        f"plain Stan's ESS {np.nanmin(convergence(plain).ess_bulk):.0f}"
    )


def _how(result: aestan.Fit) -> str:
    account, verdict, plan = result._record.account, result._record.verdict, result._record.plan
    return (
        f"{plan.method} ({plan.reason}), ESS {verdict.ess_bulk or 0:.0f}, "
        f"{verdict.divergences} divergences, {sum(account.seconds.values()):.1f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--only", nargs="+", default=[""], metavar="PART_OF_NAME")
    parser.add_argument("--work", type=Path, default=Path("out"), help="for plain Stan's draws")
    parser.add_argument("--engine", default="embedded")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", aestan.AestanWarning)
    settings = Settings(arguments.seed, engine=arguments.engine)
    chosen = [
        p
        for p in posteriors(arguments.checkout).values()
        if any(o in p.name for o in arguments.only)
    ]
    checks: dict[str, tuple[Callable[[Posterior, Settings], str], list[Posterior]]] = {
        "densities": (densities, chosen),
        "references": (against_reference, [p for p in chosen if p.reference_file]),
    }
    if arguments.large:
        large = [p for p in chosen if p.name in LARGE]
        checks = {"plain Stan": (partial(against_plain_stan, work=arguments.work), large)}
    for title, (check, cases) in checks.items():
        counts: Counter[str] = Counter()
        for posterior in cases:
            outcome = check(posterior, settings)
            counts[outcome.partition(":")[0]] += 1
            print(f"{posterior.name}: {outcome}", flush=True)
        print(f"\n{title}, {len(cases)} posteriors: {dict(counts)}\n", flush=True)


if __name__ == "__main__":
    main()
