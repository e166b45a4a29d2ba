"""Simulated data for the programs in `models`, and for the paper's logistic regression."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.random import Generator

from aestan.common.arrays import Array
from benchmarks import problems

Data = dict[str, object]

_MODELS = Path(__file__).with_name("models")


def field(rng: Generator, side: int = 45) -> Data:
    cells = np.arange(side**2).reshape(side, side)
    first = np.append(cells[:-1], cells[:, :-1]) + 1
    second = np.append(cells[1:], cells[:, 1:]) + 1
    east, north = np.indices(cells.shape).reshape(2, -1)
    x = rng.normal(size=cells.size)
    smooth = np.sin(east / 6) * np.cos(north / 4)
    y = rng.poisson(np.exp(2 + 0.3 * x + smooth + rng.normal(0, 0.2, cells.size)))
    return {"N": cells.size, "E": len(first), "from": first, "to": second, "y": y, "x": x}


def trend(rng: Generator, days: int = 200) -> Data:
    return {"T": days, "y": rng.poisson(np.exp(2.5 + np.sin(np.arange(days) / 18)))}


def walks(rng: Generator, states: int = 20, days: int = 60, polls: int = 300) -> Data:
    root = 0.04 * np.linalg.cholesky(0.3 * np.eye(states) + 0.7)
    opinion = rng.normal(0, 0.5, states) + (rng.normal(size=(days, states)) @ root.T).cumsum(0)
    cell, asked = rng.integers(opinion.size, size=polls), np.full(polls, 1000)
    yes = rng.binomial(asked, 1 / (1 + np.exp(-opinion.ravel()[cell])))
    sizes = {"S": states, "T": days, "N": polls}
    return sizes | {"root": root, "cell": cell + 1, "yes": yes, "asked": asked}


def ridge(rng: Generator, rows: int = 200, columns: int = 120) -> Data:
    X = rng.normal(size=(rows, 12)) @ rng.normal(size=(12, columns))
    X += 0.05 * rng.normal(size=X.shape)
    return _regression(X, X @ rng.normal(0, 0.3, columns) + rng.normal(size=rows))


def horseshoe(rng: Generator, rows: int = 100, columns: int = 150) -> Data:
    X = rng.normal(size=(rows, columns))
    return _regression(X, X[:, :5] @ rng.uniform(1, 2, 5) + rng.normal(size=rows))


def decays(rng: Generator, rows: int = 900, batches: int = 30) -> Data:
    t, batch = rng.uniform(0, 2, rows), np.arange(rows) % batches
    noise = rng.normal(0, 0.02, batches)[batch] + rng.normal(0, 0.02, rows)
    y = np.exp(-t) + np.exp(-2 * t) + noise
    return {"N": rows, "J": batches, "t": t, "y": y, "batch": batch + 1}


def spectra(rng: Generator) -> Data:
    return problems.smooth_peaks(rows=1000, channels=250).stan_data()


def clear_classes(rng: Generator, rows: int = 6000, columns: int = 100) -> Data:
    """Most rows lie far from the boundary."""
    X = rng.normal(size=(rows, columns))
    X[:, 0] += rng.choice((-3.5, 3.5), rows)
    return _regression(X / 10, 1 * (4 * X[:, 0] > rng.logistic(size=rows)))


def rotated_factors(rng: Generator, rows: int = 80, columns: int = 10) -> Data:
    means = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, columns))
    return {"N": rows, "P": columns, "y": rng.normal(means, 0.5)}


def switching_labels(rng: Generator, rows: int = 150) -> Data:
    return {"N": rows, "y": rng.normal(rng.choice((-4, 0, 5), rows))}


def reflected_trait(rng: Generator, people: int = 150, items: int = 12) -> Data:
    log_odds = np.outer(rng.uniform(0.7, 2, items), rng.normal(size=people))
    return {"P": people, "I": items, "y": 1 * (rng.logistic(log_odds) > 0).ravel()}


def centred_horseshoe(rng: Generator) -> Data:
    return horseshoe(rng, 60, 30)


def logistic_horseshoe(rng: Generator, rows: int = 50, columns: int = 100) -> Data:
    X = rng.normal(size=(rows, columns))
    return _regression(X, 1 * (rng.logistic(3 * X[:, 0] - 3 * X[:, 1]) > 0))


def median_lasso(rng: Generator) -> Data:
    return horseshoe(rng, 120, 60)


def broken_sticks(rng: Generator, subjects: int = 40, visits: int = 8) -> Data:
    subject = np.repeat(np.arange(subjects), visits)
    age, turn = rng.uniform(-3, 3, len(subject)), rng.normal(0, 0.8, subjects)
    y = rng.normal(0.2 * age - 1.5 * np.maximum(age - turn[subject], 0), 0.4)
    return {"N": len(y), "J": subjects, "age": age, "y": y, "subject": subject + 1}


def flat_separated(rng: Generator, rows: int = 60, columns: int = 8) -> Data:
    X = rng.normal(size=(rows, columns))
    return _regression(X, 1 * (X[:, 0] > 0))


def flat_levels(rng: Generator) -> Data:
    return _grouped(rng, groups=12, each=10, spread=1.0)


def weak_groups(rng: Generator) -> Data:
    return _grouped(rng, groups=60, each=2, spread=0.15)


def _regression(X: Array, y: Array) -> Data:
    return {"N": len(X), "D": X.shape[1], "X": X, "y": y}


def _grouped(rng: Generator, groups: int, each: int, spread: float) -> Data:
    group = np.repeat(np.arange(groups), each)
    y = rng.normal(rng.normal(1, spread, groups)[group])
    return {"N": len(y), "J": groups, "y": y, "group": group + 1}


Simulation = Callable[[Generator], Data]

QUICK: tuple[Simulation, ...] = (
    field,
    trend,
    walks,
    ridge,
    horseshoe,
    decays,
    spectra,
    clear_classes,
)
TROUBLED: tuple[Simulation, ...] = (
    rotated_factors,
    switching_labels,
    reflected_trait,
    centred_horseshoe,
    logistic_horseshoe,
    median_lasso,
    broken_sticks,
    flat_separated,
    flat_levels,
    weak_groups,
)


def write(simulation: Simulation, parent: Path) -> Path:
    """Write a folder with model.stan and data.json, and return it."""
    folder = parent / simulation.__name__
    is_logistic = simulation in (spectra, clear_classes)
    model = problems.MODEL if is_logistic else _MODELS / f"{folder.name}.stan"
    data = simulation(np.random.default_rng(0))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.stan").write_text(model.read_text())
    (folder / "data.json").write_text(json.dumps(data, default=np.ndarray.tolist))
    return folder
