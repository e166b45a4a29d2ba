"""Both engines on every case of statements.txt. Only --record needs CmdStan.

python -m benchmarks.conformance.language [--record]
"""

import argparse
import hashlib
from collections import Counter
from pathlib import Path

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.engines.embedded import EmbeddedEngine
from aestan.stan.columns import as_variables
from aestan.stan.program import Program
from aestan.stan.source import Source
from benchmarks.conformance import corpus
from benchmarks.conformance.embedded import close, differences, evaluate
from benchmarks.conformance.reference import Values, compile_together

RECORDED = Path(__file__).with_name("cmdstan.txt")
NEAR = "near: the gradient differs by under 1e-5"
_POINTS = 3
_BATCH = 100


def recorded() -> dict[str, Array]:
    """A line is a case's key and dimension, and then three numbers for each point."""
    rows = [line.split() for line in RECORDED.read_text().splitlines()]
    return {name: np.array(numbers, dtype=float) for name, *numbers in rows}


def key(case: str) -> str:
    return hashlib.sha256(corpus.alone(case).encode() + corpus.DATA.json()).hexdigest()[:8]


def record(work: Path) -> None:
    """Compile only the cases that are new or have changed, and that the embedded engine loads."""
    known, cases = recorded(), corpus.cases()
    new = [case for case in cases if key(case) not in known and not refusal(case)]
    for first in range(0, len(new), _BATCH):
        whole = [case for case in new[first:][:_BATCH] if corpus.is_whole(case)]
        short = [case for case in new[first:][:_BATCH] if case not in whole]
        *own, shared = compile_together([*map(corpus.alone, whole), corpus.switched(short)], work)
        runs = [(case, shared, corpus.DATA.plus({"which": at})) for at, case in enumerate(short)]
        runs += [(case, compiled, corpus.DATA) for case, compiled in zip(whole, own, strict=True)]
        for case, compiled, data in runs:
            dimension = compiled.dimension(data.json())
            short_form = _summary(compiled.values(data.json(), _points(dimension)))
            table = np.hstack([short_form.density, short_form.gradient, short_form.outputs])
            known[key(case)] = np.append(dimension, table)
        _write(known)
    _write({name: known[name] for name in map(key, cases) if name in known})


def refusal(case: str) -> str:
    try:
        EmbeddedEngine().load(as_program(corpus.alone(case)), corpus.DATA, 1)
    except InputError as error:
        return f"refused: {error}"
    return ""


def verdict(case: str, row: Array | None, text: str = "", *, fast_math: bool = False) -> str:
    """`text` is the case in another setting than `corpus.alone` gives it."""
    if row is None:
        return refusal(case) or "not recorded: run with --record"
    density, gradient, outputs = np.hsplit(row[1:].reshape(_POINTS, 3), 3)
    program, points = as_program(text or corpus.alone(case)), _points(int(row[0]))
    try:
        ours = _summary(evaluate(program, corpus.DATA, points, fast_math=fast_math))
    except InputError as error:
        return f"refused: {error}"
    found = differences(ours, Values(density, gradient, [], outputs))
    possible = np.isfinite(density[:, 0])
    if found == ["gradient"] and np.allclose(ours.gradient[possible], gradient[possible], 1e-5):
        return NEAR
    return f"differs: {', '.join(found)}" if found else "agrees"


def verdict_as_data(case: str, row: Array) -> str:
    """stanli has another evaluator for transformed data, which is held to the one just checked."""
    unrefereed = EmbeddedEngine().load(as_program(corpus.alone(case)), corpus.DATA, 1)
    names, outputs = unrefereed.outputs(_points(int(row[0]))[:1], 0)
    given = as_variables(names, outputs[0])
    wanted = given.pop("r")
    try:
        program, data = as_program(corpus.as_data(case)), corpus.DATA.plus(given)
        found = evaluate(program, data, np.zeros((1, 1))).outputs[0, -1]
    except InputError as error:
        return "agrees" if np.isnan(wanted) else f"refused: {error}"
    return "agrees" if close(found, wanted) else "differs: outputs"


def as_program(text: str) -> Program:
    return Program(Source(text, "case.stan"))


def _points(dimension: int) -> Array:
    """Spread over (-1, 1) by a formula, which no version of NumPy can change."""
    return np.sin(np.arange(1.0, 1 + _POINTS * dimension) ** 2).reshape(_POINTS, dimension)


def _summary(values: Values) -> Values:
    """Sums under unequal weights keep the record small, and still show any one wrong element."""
    gradient, outputs = (
        table @ (2 + np.cos(np.arange(table.shape[1]))[:, None])
        for table in (values.gradient, values.outputs)
    )
    return Values(values.density, gradient, [], outputs)


def _write(rows: dict[str, Array]) -> None:
    lines = [" ".join([name, *(f"{x:.11g}" for x in row)]) for name, row in rows.items()]
    RECORDED.write_text("\n".join(lines) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--work", type=Path, default=Path("out/conformance"))
    parser.add_argument("--guard", default="", help='a statement to stand under: "if (a > -9)"')
    parser.add_argument("--as-data", action="store_true", help="run in transformed data")
    parser.add_argument("--in-function", action="store_true", help="run in a function's body")
    parser.add_argument("--fast-math", action="store_true")
    options = parser.parse_args()
    if options.record:
        record(options.work)
    known = recorded()
    counts: Counter[str] = Counter()
    for case in corpus.cases():
        row = known.get(key(case))
        if not options.as_data:
            is_wrapped = options.in_function and not (corpus.is_whole(case) or "_lup" in case)
            text = corpus.in_function(case) if is_wrapped else corpus.alone(case, options.guard)
            result = verdict(case, row, text, fast_math=options.fast_math)
        elif row is not None and corpus.is_generated(case) and not corpus.is_whole(case):
            result = verdict_as_data(case, row)
        else:
            continue
        counts[result.partition(":")[0]] += 1
        if result != "agrees":
            print(f"{case}\n    {result}", flush=True)
    print(dict(counts))
    raise SystemExit("differs" in counts)


if __name__ == "__main__":
    main()
