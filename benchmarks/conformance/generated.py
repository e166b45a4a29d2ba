"""Both engines on programs made at random. Only --record needs CmdStan.

python -m benchmarks.conformance.generated [--record] [--show SEED]
"""

import argparse
import hashlib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import AestanError, InputError
from aestan.engines.embedded import EmbeddedEngine, check_syntax
from benchmarks.conformance import grammar
from benchmarks.conformance.chance import DATA
from benchmarks.conformance.distributions import departing, quantiles
from benchmarks.conformance.embedded import differences, evaluate, failure
from benchmarks.conformance.language import as_program
from benchmarks.conformance.reference import Values, compile_together

RECORDED = Path(__file__).with_name("generated.txt")
_POINTS = np.array([[0.31, -0.52], [-0.83, 0.17], [1.62, 0.94], [-1.71, -1.55]])
_DRAWS = 2000
_BATCH = 250


def text(seed: int) -> str:
    return grammar.program({seed: grammar.case(seed)})


def recorded(file: Path = RECORDED) -> dict[int, Array]:
    """A line is a seed, its program's hash, and CmdStan's numbers."""
    rows = [line.split() for line in file.read_text().splitlines()]
    if any(key != _key(int(seed)) for seed, key, *_ in rows):
        raise SystemExit(f"{file} is of other programs. Run with --record.")
    return {int(seed): np.array(numbers, dtype=float) for seed, _, *numbers in rows}


def record(seeds: Sequence[int], file: Path, work: Path) -> None:
    """A random result's quantiles, or else the density, gradient and result at each point."""
    lines = []
    for first in range(0, len(seeds), _BATCH):
        cases = {seed: grammar.case(seed) for seed in seeds[first:][:_BATCH]}
        (compiled,) = compile_together([grammar.program(cases)], work)
        for seed, case in cases.items():
            data = DATA.plus({"which": seed}).json()
            if case.place == "random":
                row = quantiles(compiled.draws(data, _POINTS[0], _DRAWS)[:, -1:])
            else:
                found = compiled.values(data, _POINTS)
                row = np.hstack([found.density, found.gradient, found.outputs[:, -1:]])
            lines.append(" ".join([str(seed), _key(seed), *(f"{x:.11g}" for x in row.flat)]))
    file.write_text("\n".join(lines) + "\n")


def verdict(seed: int, row: Array) -> str:
    """The engine treats variables that are outputs apart, so a case runs with and without them."""
    case = grammar.case(seed)
    found = _verdict(seed, text(seed), row)
    if found == "agrees" and case.place not in ("model", "transformed data"):
        code = grammar.program({seed: case}, in_braces=False)
        with suppress(InputError):  # Stan allows fewer types and sizes in outputs
            check_syntax(as_program(code).source)
            return _verdict(seed, code, row)
    return found


def _verdict(seed: int, code: str, row: Array) -> str:
    program = as_program(code)
    try:
        if grammar.case(seed).place == "random":
            model = EmbeddedEngine().load(program, DATA, seed)
            model.review(_POINTS, outputs=True)
            names, draws = model.outputs(np.tile(_POINTS[0], (_DRAWS, 1)), 0)
            found = ["distribution"] * len(departing(_result(names, draws), row[:, None], _DRAWS))
        else:
            ours = evaluate(program, DATA, _POINTS)
            density, gradient, result = np.hsplit(row.reshape(len(_POINTS), 4), [1, 3])
            ours = replace(ours, outputs=_result(ours.names, ours.outputs))
            found = differences(ours, Values(density, gradient, [], result))
    except AestanError as error:
        return failure(error)
    return f"differs: {', '.join(found)}" if found else "agrees"


def _result(names: list[str], outputs: Array) -> Array:
    return outputs[:, [names.index("result")]]


def _key(seed: int) -> str:
    return hashlib.sha256(text(seed).encode() + DATA.json()).hexdigest()[:8]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 2000), help="the range to record")
    parser.add_argument("--file", type=Path, default=RECORDED)
    parser.add_argument("--work", type=Path, default=Path("out/conformance"))
    parser.add_argument("--show", type=int, metavar="SEED", help="print one program")
    options = parser.parse_args()
    if options.show is not None:
        return print(text(options.show))
    if options.record:
        record(range(*options.seeds), options.file, options.work)
    counts: Counter[str] = Counter()
    for seed, row in recorded(options.file).items():
        result = verdict(seed, row)
        counts[result.partition(":")[0]] += 1
        if result != "agrees":
            print(seed, grammar.case(seed).place, result, flush=True)
    print(dict(counts))
    raise SystemExit("differs" in counts)


if __name__ == "__main__":
    main()
