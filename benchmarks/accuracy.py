"""The accuracy bar of every benchmark: means within 0.25 SD, and SD ratios within 0.8 to 1.25."""

from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array
from aestan.diagnostics.agreement import Moments, agreement, moments


@dataclass(frozen=True)
class Accuracy:
    mean_gap: float
    lowest_ratio: float
    highest_ratio: float

    @property
    def passes(self) -> bool:
        return self.mean_gap <= 0.25 and self.lowest_ratio >= 0.8 and self.highest_ratio <= 1.25

    def __str__(self) -> str:
        return (
            f"means within {self.mean_gap:.2f} SD, "
            f"SD ratios {self.lowest_ratio:.2f} to {self.highest_ratio:.2f}"
        )


def accuracy(draws: Array, reference: Moments) -> Accuracy:
    found = agreement(moments(draws), reference)
    gap = float(np.abs(found.mean_gap).max())
    return Accuracy(gap, float(found.sd_ratio.min()), float(found.sd_ratio.max()))
