"""What the writers of random programs share: their data, their choices and their result."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from aestan.engines.payload import Payload

Option = TypeVar("Option")

LENGTHS = (4, 5, 8, 13, 31, 32, 33, 64, 100, 400)
_WAVES = np.sin(np.arange(1.0, 2401) ** 2).round(3).reshape(6, 400)

DECLARED = (
    f"vector[3] y; array[3] int n; array[{len(LENGTHS)}] int lengths; "
    "vector[400] xs; matrix[400, 2] X; array[400] int group, coin, count;"
)
DATA = Payload("the generator").plus(
    {
        "y": [0.4, -0.7, 1.1],
        "n": [2, 3, 1],
        "lengths": list(LENGTHS),
        "xs": _WAVES[0],
        "X": _WAVES[1:3].T,
        "group": 1 + np.digitize(_WAVES[3], [-0.4, 0.4]),
        "coin": np.digitize(_WAVES[4], [0]),
        "count": np.digitize(_WAVES[5], [-0.5, 0, 0.5, 0.9]),
    }
)


@dataclass(frozen=True)
class Case:
    place: str
    functions: str
    statements: str  # they leave a number in r


class Writer:
    def __init__(self, seed: int) -> None:
        self.seed, self.count = seed, 0
        self.uniform = random.Random(seed).random  # the one method that Python promises to keep

    def pick(self, options: Sequence[Option]) -> Option:
        return options[int(self.uniform() * len(options))]

    def name(self, stem: str) -> str:
        self.count += 1
        return f"{stem}{self.seed}_{self.count}"

    def number(self) -> str:
        return f"{self.uniform() * 1.8 - 0.9:.3f}"
