"""Both engines on every posterior of posteriordb.

python -m benchmarks.conformance.posteriors CHECKOUT
"""

import argparse
import pickle
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from aestan.common.arrays import Array
from aestan.common.errors import InputError
from aestan.engines.payload import Payload
from aestan.inputs.problem import read_program
from aestan.stan.program import OUTPUT_BLOCKS
from benchmarks.conformance.embedded import differences, evaluate
from benchmarks.conformance.reference import Values, compile_together, supported
from benchmarks.database import Posterior, posteriors

_BATCH = 20


def recorded(posterior: Posterior, models: list[Path], work: Path) -> tuple[Array, Values]:
    """CmdStan's values are kept, so that a second comparison needs no compiler."""
    kept = work / f"{posterior.name}.pickle"
    if not kept.exists():
        batch, at = divmod(models.index(posterior.model), _BATCH)
        texts = [model.read_text() for model in models[batch * _BATCH :][:_BATCH]]
        compiled, data = compile_together(texts, work)[at], _data(posterior).json()
        kept.write_bytes(pickle.dumps(supported(compiled, data)))
    points, values = pickle.loads(kept.read_bytes())
    return points, values


def verdict(posterior: Posterior, points: Array, theirs: Values, *, fast_math: bool) -> str:
    try:
        program = read_program(posterior.model)
        ours = evaluate(program, _data(posterior), points, fast_math=fast_math)
    except InputError as error:
        return f"refused: {error}"
    if ours.names != theirs.names:
        return "differs: names"
    if np.isfinite(theirs.density).sum() < 2:
        return "untested: CmdStan rejects the points"
    is_random = any(token.text.endswith("_rng") for token in program.tokens)
    blocks = OUTPUT_BLOCKS[:2] if is_random else OUTPUT_BLOCKS
    fixed = {found.name for found in program.declarations(*blocks)}
    columns = [name.partition(".")[0] in fixed for name in theirs.names]
    found = differences(*(replace(v, outputs=v.outputs[:, columns]) for v in (ours, theirs)))
    return f"differs: {', '.join(found)}" if found else "agrees"


def _data(posterior: Posterior) -> Payload:
    return Payload(posterior.name).plus({k: np.array(v) for k, v in posterior.data().items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--work", type=Path, default=Path("out/conformance"))
    parser.add_argument("--fast-math", action="store_true")
    options = parser.parse_args()
    found = posteriors(options.checkout).values()
    models = sorted({posterior.model for posterior in found})
    counts: Counter[str] = Counter()
    for posterior in found:
        points, theirs = recorded(posterior, models, options.work)
        result = verdict(posterior, points, theirs, fast_math=options.fast_math)
        counts[result.partition(":")[0]] += 1
        if result != "agrees":
            print(posterior.name, result, flush=True)
    print(dict(counts))
    raise SystemExit("differs" in counts)


if __name__ == "__main__":
    main()
