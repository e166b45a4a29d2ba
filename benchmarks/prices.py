"""Predicted against measured prices: `python -m benchmarks.prices FOLDER...`.

Each folder has model.stan, data.json and perhaps inits.json. With --cmdstan, each program is
compiled, and the engines are timed side by side.
"""

import argparse
from pathlib import Path

import numpy as np

from aestan.engines.embedded import EmbeddedModel
from aestan.layers import Scale
from aestan.layers.stack import Stack
from aestan.sampling.target import Target
from benchmarks.clock import cpu_seconds
from benchmarks.scoreboard.cases import Case


def load_seconds(case: Case) -> float:
    """Measure emitting, loading and verifying the program behind a few layers."""
    case.problem.model.review(case.starts)  # the referee is loaded once in a fit
    size = case.starts.shape[1]
    stack, began = Stack(3 * (Scale(np.zeros(size), np.ones(size)),)), cpu_seconds()
    Target(case.problem, size).load(stack, case.starts)
    return cpu_seconds() - began


def compare_engines(cases: list[Case]) -> None:
    print("| program | predicted ratio | µs: gradient | on CmdStan | output | on CmdStan |")
    print("|---|---|---|---|---|---|")
    for case in cases:
        both, model = (case, Case(case.folder, "cmdstan")), case.problem.model
        assert isinstance(model, EmbeddedModel)
        seconds = [one.gradient_seconds() for one in both] + [one.output_seconds() for one in both]
        cells = " | ".join(f"{1e6 * one:.0f}" for one in seconds)
        print(
            f"| {case.name} | {model.price / model.native.prices.compiled:.2f} | {cells} |",
            flush=True,
        )


def within(ratios: list[float], factor: float) -> str:
    count = np.sum(np.abs(np.log(ratios)) <= np.log(factor))
    return f"{count} of {len(ratios)} within a factor of {factor}"


def check_prices(cases: list[Case]) -> None:
    gradients, loads = [], []
    print("| program | predicted µs | measured µs | ratio | load: predicted s | measured s |")
    print("|---|---|---|---|---|---|")
    for case in cases:
        model, gradient, load = case.problem.model, case.gradient_seconds(), load_seconds(case)
        gradients.append(model.price / gradient)
        loads.append(model.load_price / load)
        print(
            f"| {case.name} | {1e6 * model.price:.1f} | {1e6 * gradient:.1f} "
            f"| {gradients[-1]:.2f} | {model.load_price:.3f} | {load:.3f} |",
            flush=True,
        )
    print(f"\nGradients: {within(gradients, 4)}, and {within(gradients, 2)}.")
    print(f"Loads: {within(loads, 3)}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--cmdstan", action="store_true")
    options = parser.parse_args()
    (compare_engines if options.cmdstan else check_prices)(list(map(Case, options.folders)))


if __name__ == "__main__":
    main()
