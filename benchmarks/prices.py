"""Predicted against measured prices: `python -m benchmarks.prices FOLDER...`.

Each folder has model.stan, data.json and perhaps inits.json.
"""

import argparse
from pathlib import Path

import numpy as np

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


def within(ratios: list[float], factor: float) -> str:
    count = np.sum(np.abs(np.log(ratios)) <= np.log(factor))
    return f"{count} of {len(ratios)} within a factor of {factor}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    gradients, loads = [], []
    print("| program | predicted µs | measured µs | ratio | load: predicted s | measured s |")
    print("|---|---|---|---|---|---|")
    for case in map(Case, parser.parse_args().folders):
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


if __name__ == "__main__":
    main()
