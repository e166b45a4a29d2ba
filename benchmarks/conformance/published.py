"""Both engines on every program in a folder that has functions or generated quantities.

python -m benchmarks.conformance.published FOLDER

The data of NAME.stan are NAME.data.json, as in stan-dev/example-models.
"""

import argparse
import hashlib
import pickle
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.common.settings import Settings
from aestan.engines.base import Model
from aestan.engines.embedded import check_syntax
from aestan.inputs.problem import load_problem, read_program
from aestan.stan.scanner import names_in
from aestan.stan.source import read_source
from benchmarks.clock import cpu_seconds
from benchmarks.conformance.distributions import departing, quantiles
from benchmarks.conformance.embedded import differences, failure, values_of
from benchmarks.conformance.reference import Compiled, Values, compile_together, supported

_BATCH = 30
_SECONDS = 5  # for one program's draws
_DRAWS, _FEWEST_DRAWS = 1000, 100
_MOST_VALUES = 200_000  # in all draws, unless the fewest have more


@dataclass(frozen=True)
class Reference:
    points: Array
    values: Values
    draws: int  # at the first point, if the program has random numbers
    quantiles: Array


def programs(folder: Path) -> dict[Path, str]:
    """Each distinct text, with its includes."""
    found: dict[str, Path] = {}
    for path in sorted(folder.rglob("*.stan")):
        if path.with_suffix(".data.json").exists():
            try:
                check_syntax(source := read_source(path))
            except InputError:
                continue  # it is in an older syntax
            if names_in(source.text) & {"functions", "generated"}:
                found.setdefault(source.text, path)
    return {path: text for text, path in found.items()}


def recorded(path: Path, texts: dict[Path, str], work: Path) -> Reference | str:
    """CmdStan's values are kept, so that a second comparison needs no compiler."""
    data = path.with_suffix(".data.json").read_bytes()
    kept = work / f"{hashlib.sha256(texts[path].encode() + data).hexdigest()[:16]}.pickle"
    if not kept.exists():
        batch, at = divmod(list(texts).index(path), _BATCH)
        compiled = compile_together(list(texts.values())[batch * _BATCH :][:_BATCH], work)[at]
        kept.write_bytes(pickle.dumps(_reference(compiled, data, "_rng" in texts[path])))
    found: tuple[Array, Values, int, Array] | str = pickle.loads(kept.read_bytes())
    return found if isinstance(found, str) else Reference(*found)


def verdict(path: Path, theirs: Reference) -> str:
    try:
        program, settings = read_program(path), Settings(1, engine="embedded")
        problem = load_problem(program, path.with_suffix(".data.json"), settings, [])
        ours = values_of(problem.model, theirs.points)
        names, draws = ours.names, _drawn(problem.model, theirs.points[0], theirs.draws)
    except AestanError as error:
        return failure(error)
    if ours.names != theirs.values.names:
        limits = [text for text in problem.engine.complaints if "engine cannot run" in text]
        return f"refused: {limits[0]}" if limits else "differs: names"
    random = {found.name for found in program.declarations("generated quantities") if theirs.draws}
    is_random = np.array([name.partition(".")[0] in random for name in names], dtype=bool)
    failed = np.isnan(theirs.values.outputs).min(axis=1)  # CmdStan blanks the parameters too
    ours.outputs[failed & np.isnan(ours.outputs[:, -1])] = np.nan
    exact = ~is_random & ~(failed & is_random.any())[:, None]
    found = differences(
        *(replace(v, outputs=np.where(exact, v.outputs, 0)) for v in (ours, theirs.values))
    )
    if theirs.draws:
        labels, draws = _with_totals(names, draws)
        columns = departing(draws, theirs.quantiles, theirs.draws)
        apart = {labels[at].partition(".")[0] for at in columns}
        found += [f"distribution of {name}" for name in sorted(apart & random)]
    if found:
        return f"differs: {', '.join(found)}"
    return f"agrees: in {len(draws)} slow draws" if len(draws) < theirs.draws else "agrees"


def _drawn(model: Model, point: Array, count: int) -> Array:
    """Fewer than `count`, if stanli must interpret a long program."""
    rows, began = list[Array](), cpu_seconds()
    while len(rows) < count and cpu_seconds() - began < _SECONDS:
        rows.extend(model.outputs(np.tile(point, (min(25, count - len(rows)), 1)), len(rows))[1])
    return np.array(rows)


def _reference(compiled: Compiled, data: bytes, is_random: bool) -> tuple[object, ...] | str:
    try:
        points, values = supported(compiled, data)
    except RuntimeError:
        return "untested: CmdStan refuses the data"
    usable = np.isfinite(values.density[:, 0])
    if usable.sum() < 2:
        return "untested: CmdStan rejects the points"
    order = np.argsort(~usable, kind="stable")
    points, values = points[order], compiled.values(data, points[order])
    if not is_random:
        return points, values, 0, np.empty(0)
    count = int(np.clip(_MOST_VALUES // len(values.names), _FEWEST_DRAWS, _DRAWS))
    draws = _with_totals(values.names, compiled.draws(data, points[0], count))[1]
    return points, values, count, quantiles(draws)


def _with_totals(names: list[str], draws: Array) -> tuple[list[str], Array]:
    """A variable's total shows whether its elements share a random number."""
    variables = np.array([name.partition(".")[0] for name in names])
    distinct = list(dict.fromkeys(variables.tolist()))
    totals = [draws[:, variables == name].sum(axis=1) for name in distinct]
    return names + distinct, np.column_stack([draws, *totals])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--work", type=Path, default=Path("out/conformance"))
    parser.add_argument("--only", default="", help="a part of the path")
    options = parser.parse_args()
    if not (texts := programs(options.folder)):
        raise SystemExit(f"{options.folder} has no such NAME.stan beside a NAME.data.json.")
    counts: Counter[str] = Counter()
    for path in (path for path in texts if options.only in str(path)):
        theirs = recorded(path, texts, options.work)
        result = theirs if isinstance(theirs, str) else verdict(path, theirs)
        counts[result.partition(":")[0]] += 1
        if result != "agrees":
            print(path.relative_to(options.folder), result, flush=True)
    print(dict(counts))
    raise SystemExit("differs" in counts)


if __name__ == "__main__":
    main()
