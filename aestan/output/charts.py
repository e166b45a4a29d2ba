"""Line charts as coordinates for the report's SVG."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aestan.common.arrays import Array

WIDTH, HEIGHT = 360, 130
_MOST_POINTS = 400
_FLOOR = 1e-12  # of a log scale


@dataclass(frozen=True)
class Chart:
    lines: dict[str, str]  # label: SVG points
    x_ends: tuple[int, int]
    y_ends: tuple[str, str]


def line_chart(series: Mapping[str, tuple[int, Array]], *, log: bool = False) -> Chart | None:
    """Each series is its first x and its values, one per whole x. None if nothing can be drawn."""
    with np.errstate(all="ignore"):
        shown = {
            k: (x, np.log10(np.maximum(y, _FLOOR)) if log else np.asarray(y, float))
            for k, (x, y) in series.items()
        }
    values = np.concatenate([y[np.isfinite(y)] for _, y in shown.values()] or [np.zeros(0)])
    if values.size < 2:
        return None
    low, high = values.min(), values.max()
    first, last = min(x for x, _ in shown.values()), max(x + len(y) - 1 for x, y in shown.values())
    lines = {}
    for label, (start, y) in shown.items():
        kept = _thinned(y)
        across = (start + kept - first) / max(last - first, 1) * WIDTH
        down = (high - y[kept]) / ((high - low) or 1) * HEIGHT
        lines[label] = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(across, down, strict=True))
    low_text, high_text = (f"{10**end if log else end:.3g}" for end in (low, high))
    return Chart(lines, (first, last), (low_text, high_text))


def _thinned(values: Array) -> Array:
    """Indices of each stretch's lowest and highest value, so that no excursion is lost."""
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) <= _MOST_POINTS:
        return finite
    parts = np.array_split(finite, _MOST_POINTS // 2)
    return np.unique([(p[values[p].argmin()], p[values[p].argmax()]) for p in parts])
