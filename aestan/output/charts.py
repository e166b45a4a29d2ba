"""The report's charts, as coordinates for its SVG. Each is None if there is nothing to draw."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from aestan.common.arrays import Array
from aestan.output.estimates import quantiles, rounded

_WIDTH, _HEIGHT, _ROW = 360, 130, 13
_MOST_POINTS, _BINS, _LONGEST_LABEL = 400, 30, 13
_MOST_DOTS, _REPLICATES, _CASES = 1500, 25, 100
_LOG_SPAN = 100  # of positive values, the greatest over the least, that earns a log scale
_FLOOR = 1e-12  # of a log scale

Ticks = list[tuple[float, str]]  # each one's place and text


@dataclass
class Chart:
    x_label: str
    x_ticks: Ticks
    y_ticks: Ticks
    paths: list[tuple[str, str, str]] = field(default_factory=list)  # classes, SVG path, legend
    x_marks: Ticks = field(default_factory=list)
    y_marks: Ticks = field(default_factory=list)
    width: float = _WIDTH
    height: float = _HEIGHT


Figures = list[tuple[str, Chart]]  # each with its caption


def captioned(pairs: Iterable[tuple[str, Chart | None]]) -> Figures:
    return [(caption, chart) for caption, chart in pairs if chart]


class _Axis:
    """Covers the values. With a negative length it runs upward."""

    def __init__(self, values: ArrayLike, length: float, *, whole: bool = False) -> None:
        self._low, self._high = float(np.min(values)), float(np.max(values))
        if self._high - self._low <= 1e-14 * abs(self._high):
            self._low, self._high = self._low - 1, self._high + 1
        self._length, self._whole = length, whole

    def __call__(self, values: ArrayLike) -> Array:
        share = (np.asarray(values, float) - self._low) / (self._high - self._low)
        return np.asarray(share * self._length - min(self._length, 0))

    def ticks(self, *, powers: bool = False) -> Ticks:
        spread = self._high - self._low
        count = 3 if len(rounded(self._high, spread)) > 8 else 6
        locator = MaxNLocator(count, steps=(1, 2, 5, 10), integer=self._whole)
        every = np.asarray(locator.tick_values(self._low, self._high))
        step, inside = every[1] - every[0], every[(every >= self._low) & (every <= self._high)]
        texts = [f"{10**at:.3g}" if powers else rounded(at, 30.1 * step) for at in inside]
        return list(zip(self(inside).round(1).tolist(), texts, strict=True))

    def marks(self, named: Mapping[str, float]) -> Ticks:
        return [(round(float(self(value)), 1), name) for name, value in named.items()]


def traces(chains: Array) -> Chart | None:
    if (finite := chains[np.isfinite(chains)]).size < 2:
        return None
    x, y = _Axis([0, chains.shape[1]], _WIDTH, whole=True), _Axis(finite, -_HEIGHT)
    chart = Chart("draw", x.ticks(), y.ticks())
    for number, chain in enumerate(chains):
        kept = _thinned(chain)
        chart.paths.append((f"thin c{number}", _line(x(kept + 1), y(chain[kept])), ""))
    return chart


def densities(chains: Array) -> Chart | None:
    """A histogram of all chains, under a smoothed line for each."""
    finite = chains[np.isfinite(chains)].astype(float)
    low, high = np.quantile(finite, (0.002, 0.998)) if finite.size else (0, 0)
    if high - low <= 1e-12 * abs(high):
        return None
    edges = _edges(low, high, _BINS, whole=chains.dtype.kind == "i")
    counts = np.array([np.histogram(chain, edges)[0] for chain in chains])
    smooth = (
        np.pad(counts, ((0, 0), (1, 1)), "edge")[:, at : at + len(edges) - 1] for at in (0, 2)
    )
    lines = counts if chains.dtype.kind == "i" else counts / 2 + sum(smooth) / 4
    x, y = _Axis(edges, _WIDTH), _Axis([0, max(lines.max(), counts.mean(axis=0).max())], -_HEIGHT)
    chart = Chart("", x.ticks(), [], [("area", _bars(x(edges), y(counts.mean(axis=0))), "")])
    for number, line in enumerate(lines):
        chart.paths.append((f"thin c{number}", _line(x((edges[1:] + edges[:-1]) / 2), y(line)), ""))
    return chart


def intervals(labels: Sequence[str], draws: Array) -> Chart | None:
    """For each column, the median within its 50% and 90% intervals."""
    ends = quantiles(draws.astype(float), (0.05, 0.95, 0.25, 0.75, 0.5, 0.5))
    if not (usable := np.isfinite(ends).all(axis=0)).any():
        return None
    x, downs = _Axis(ends[:, usable], _WIDTH), _ROW * (np.arange(len(labels)) + 0.5)
    short = [t if len(t) <= _LONGEST_LABEL else f"{t[: _LONGEST_LABEL - 1]}…" for t in labels]
    chart = Chart("", x.ticks(), list(zip(downs.tolist(), short, strict=True)))
    chart.height = _ROW * len(labels)
    for kind, pair in zip(("outer", "inner", "dot"), x(ends).reshape(3, 2, -1), strict=True):
        segments = zip(*pair[:, usable], downs[usable], strict=True)
        chart.paths.append((kind, "".join(f"M{a:.1f} {y}H{b:.1f}" for a, b, y in segments), ""))
    return chart


def histogram(values: Array, label: str, marks: Mapping[str, float]) -> Chart | None:
    if not (finite := values[np.isfinite(values)]).size:
        return None
    covered = [*finite, *marks.values()]
    counts, edges = np.histogram(finite, 2 * _BINS, (min(covered), max(covered)))
    x, y = _Axis(edges, _WIDTH), _Axis([0, counts.max()], -_HEIGHT, whole=True)
    bars = [("area", _bars(x(edges), y(counts)), "")]
    return Chart(label, x.ticks(), y.ticks(), bars, x.marks(marks))


def falling(
    series: Mapping[str, tuple[int, ArrayLike]],
    label: str,
    x_marks: Mapping[str, float],
    y_marks: Mapping[str, float],
) -> Chart | None:
    """On a log scale. Each series is its first x and its values, one per whole x."""
    logs = {k: (first, np.log10(np.maximum(own, _FLOOR))) for k, (first, own) in series.items()}
    values = np.concatenate([own[np.isfinite(own)] for _, own in logs.values()])
    if values.size < 2:
        return None
    levels = {name: float(np.log10(value)) for name, value in y_marks.items()}
    last = max(first + len(own) - 1 for first, own in logs.values())
    x = _Axis([0, last, *x_marks.values()], _WIDTH, whole=True)
    y = _Axis([*values, *levels.values()], -_HEIGHT, whole=True)
    chart = Chart(label, x.ticks(), y.ticks(powers=True), [], x.marks(x_marks), y.marks(levels))
    for number, (name, (first, own)) in enumerate(logs.items()):
        kept = _thinned(own)
        chart.paths.append((f"c{number}", _line(x(first + kept), y(own[kept])), name))
    return chart


def scatter(across: Array, down: Array, label: str, diverged: Array | None) -> Chart | None:
    """Of draws as (chain, draw), with the divergent ones on top, or else coloured by chain."""
    usable = np.isfinite(across) & np.isfinite(down)
    if usable.sum() < 2:
        return None
    (x, x_ticks), (y, y_ticks) = (
        _placed(across, usable, _WIDTH),
        _placed(down, usable, -2 * _HEIGHT),
    )
    chart = Chart(label, x_ticks, y_ticks, height=2 * _HEIGHT)
    chain = np.indices(across.shape)[0]
    groups = {f"speck c{n}": chain == n for n in range(len(across))}
    if diverged is not None:
        groups = {"speck c0": ~diverged, "diverged": diverged}
    for classes, members in groups.items():
        kept = _spaced(np.flatnonzero(members & usable), 2 * _MOST_DOTS // max(2, len(groups)))
        chart.paths.append((classes, _dots(x.flat[kept], y.flat[kept]), ""))
    return chart


def replicates(draws: Array, observed: Array) -> Chart | None:
    """A histogram of the data, under a line for each of some rows of `draws`."""
    some = _spaced(draws, _REPLICATES)
    low, high = np.quantile(some, (0.005, 0.995))
    low, high = min(low, observed.min()), max(high, observed.max())
    if high - low <= 1e-12 * abs(high):
        return None
    is_whole = (some == some.round()).all() and (observed == observed.round()).all()
    edges = _edges(low, high, min(_BINS, 3 + int(1.5 * len(observed) ** 0.5)), whole=is_whole)
    seen, *lines = (np.histogram(values, edges)[0] for values in (observed, *some))
    x, y = (
        _Axis(edges, _WIDTH, whole=is_whole),
        _Axis([0, np.max([seen, *lines])], -_HEIGHT, whole=True),
    )
    chart = Chart("", x.ticks(), y.ticks(), [("area", _bars(x(edges), y(seen)), "")])
    middles = x((edges[1:] + edges[:-1]) / 2)
    chart.paths.append(("faint c1", "".join(_line(middles, y(line)) for line in lines), ""))
    return chart


def cases(draws: Array, observed: Array) -> Chart | None:
    """Some of the observed values in their columns' intervals, in the order of the means."""
    if len(np.unique(observed)) < 3:
        return None
    kept = _spaced(np.argsort(draws.mean(axis=0)), _CASES)
    ends = np.quantile(draws[:, kept], (0.05, 0.95, 0.25, 0.75), axis=0)
    y = _Axis([*ends.ravel(), *observed[kept]], -_HEIGHT)
    across = (np.arange(len(kept)) + 0.5) * _WIDTH / len(kept)
    part = f"{len(kept)} of {len(observed):,} " * (len(kept) < len(observed))
    chart = Chart(f"{part}cases, from the lowest prediction to the highest", [], y.ticks())
    for kind, pair in zip(("band", "core"), y(ends).reshape(2, 2, -1), strict=True):
        segments = zip(across, *pair, strict=True)
        chart.paths.append((kind, "".join(f"M{x:.1f} {a:.1f}V{b:.1f}" for x, a, b in segments), ""))
    chart.paths.append(("case", _dots(across, y(observed[kept])), ""))
    return chart


def by_case(values: Array, marks: Mapping[str, float]) -> Chart | None:
    """Of very many, the highest and some of the others."""
    if not (finite := np.flatnonzero(np.isfinite(values))).size:
        return None
    highest = finite[np.argsort(values[finite])[-_MOST_POINTS:]]
    kept = np.union1d(highest, _spaced(finite, _MOST_DOTS))
    x = _Axis([0, len(values) + 1], _WIDTH, whole=True)
    y = _Axis([*values[kept], *marks.values()], -_HEIGHT)
    dots = [("case", _dots(x(kept + 1), y(values[kept])), "")]
    return Chart("case", x.ticks(), y.ticks(), dots, [], y.marks(marks))


def _placed(values: Array, usable: Array, length: float) -> tuple[Array, Ticks]:
    """On a log scale if they span orders of magnitude, since a funnel's neck shows only there."""
    is_log = bool(0 < _LOG_SPAN * values[usable].min() < values[usable].max())
    with np.errstate(all="ignore"):
        values = np.log10(values) if is_log else values
    axis = _Axis(values[usable], length, whole=is_log)
    return axis(values), axis.ticks(powers=is_log)


def _edges(low: float, high: float, bins: int, *, whole: bool) -> Array:
    if not whole:
        return np.linspace(low, high, bins + 1)
    width = np.ceil((high - low + 1) / bins)  # or some bars would hold one number more
    return np.arange(np.floor(low) - 0.5, high + width, width)


def _spaced(values: Array, most: int) -> Array:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]


def _dots(across: Array, down: Array) -> str:
    return "".join(f"M{a:.1f} {b:.1f}h0" for a, b in zip(across, down, strict=True))


def _line(across: Array, down: Array) -> str:
    return "M" + " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(across, down, strict=True))


def _bars(edges: Array, tops: Array) -> str:
    return _line(np.repeat(edges, 2), np.array([_HEIGHT, *np.repeat(tops, 2), _HEIGHT]))


def _thinned(values: Array) -> Array:
    """Indices of each stretch's lowest and highest value, so that no excursion is lost."""
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) <= _MOST_POINTS:
        return finite
    parts = np.array_split(finite, _MOST_POINTS // 2)
    return np.unique([(p[values[p].argmin()], p[values[p].argmax()]) for p in parts])
