"""How many of the programs that stanc accepts can aestan read and rewrite?

    python -m benchmarks.parsing FOLDER... [--stanc PATH]

Each distinct .stan file that stanc accepts is parsed, rewritten for the embedded engine and emitted
for sampling. stanc must accept those two programs too. The status is 1 if any file fails.
"""

import argparse
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from aestan.common.errors import InputError
from aestan.engines.cmdstan_build import find_installation
from aestan.stan.emit import Decoder, emit_for_sampling
from aestan.stan.parser import parse_functions
from aestan.stan.portable import portable
from aestan.stan.program import Program
from aestan.stan.scanner import scan
from aestan.stan.source import read_source

Judge = Callable[[Path], str]  # stanc's objection to a file, or nothing


def stanc_at(executable: Path) -> Judge:
    def objection(path: Path) -> str:
        command = [str(executable), "--info", f"--include-paths={path.parent}", str(path)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        return (done.stderr.strip() or "no message") if done.returncode else ""

    return objection


def distinct(folders: list[Path]) -> Iterator[Path]:
    """Files that differ only in spaces and comments count once, and empty ones not at all."""
    seen: set[tuple[str, ...]] = {()}
    for path in (path for folder in folders for path in sorted(folder.rglob("*.stan"))):
        text = path.read_text(errors="replace") if path.is_file() else ""
        if (words := tuple(token.text for token in scan(text))) not in seen:
            seen.add(words)
            yield path


def failure(path: Path, judge: Judge, scratch: Path) -> tuple[str, str] | None:
    """The first stage that fails, and why."""
    stage = "parsed"
    try:
        program = Program(read_source(path))
        program.statements(*program.blocks.keys() - {"functions"})
        if functions := program.blocks.get("functions"):
            parse_functions(functions.tokens)
        writers = {
            "rewritten": lambda: portable(program).text,
            "emitted": lambda: emit_for_sampling(program, Decoder(1)).text,
        }
        for stage, write in writers.items():
            if (text := write()) != program.text:
                scratch.write_text(text, encoding="utf-8")
                if objection := judge(scratch):
                    return stage, objection
    except Exception as error:
        return stage, repr(error)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--stanc", type=Path, help="default: CmdStan's")
    options = parser.parse_args()
    try:
        judge = stanc_at(options.stanc or find_installation().path / "bin" / "stanc")
    except InputError as error:
        parser.error(f"{error} Or give --stanc.")
    paths, failed = list(distinct(options.folders)), Counter[str]()
    accepted = [path for path in paths if not judge(path)]
    if not accepted:
        parser.error(f"stanc accepts none of the {len(paths)} .stan files in these folders.")
    with tempfile.TemporaryDirectory() as folder:
        for path in accepted:
            if found := failure(path, judge, Path(folder) / "program.stan"):
                failed[found[0]] += 1
                print(f"{path}: not {found[0]}: {found[1][-600:]}", flush=True)
    left = len(accepted)
    print(f"{len(paths):6} distinct\n{left:6} accepted by stanc")
    for stage in ("parsed", "rewritten", "emitted"):
        left -= failed[stage]
        print(f"{left:6} {stage}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
