"""Running one compiled CmdStan program: its command lines, and its files in and out."""

import json
import os
import re
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from aestan.common.arrays import Array, cores, generator
from aestan.common.errors import AestanError
from aestan.engines import messages, prices
from aestan.engines.base import DIVERGING, STATS, ChainDied, Chains, Nuts, remember_printed
from aestan.engines.messages import meaning, placed
from aestan.engines.payload import Payload
from aestan.engines.processes import Finished, run_all
from aestan.stan.program import Program
from aestan.stan.source import Source

_STAN_COLUMNS = "lp__,accept_stat__,stepsize__,treedepth__,n_leapfrog__,divergent__,energy__"
# What CmdStan itself writes, as opposed to the program's print statements.
_CHATTER = re.compile(
    r"^method = (sample|generate_q)(?s:.*?)^num_threads = .*|^ +(Elapsed Time: )?\S+ seconds \(.*"
    r"|^(Gradient evaluation took|1000 transitions using|Adjust your expectations).*"
    r"|^Informational Message: The current Metropolis(?s:.*?)^but if this warning occurs.*",
    re.M,
)
_POINTS_PER_PROCESS = 100
_CHAINS_PER_PROCESS = 200  # each holds a file open
_SEEDS = 2**32
_FIRST_ID, _IDS = 2**30, 2**30 - _CHAINS_PER_PROCESS  # above the sampler's, and within an int
_EXCEPTION = re.compile(r"^Exception: (?s:.*?)\(in '.*\)$", re.M)


class Builder(Protocol):
    threads: int
    printed: list[str]
    notes: list[str]
    complaints: list[str]
    rejections: list[str]

    def compile(self, source: Source) -> Path: ...


class _Executable:
    def __init__(self, engine: Builder, program: Program, data: Payload, seed: int) -> None:
        self.engine, self.program, self.data, self.seed = engine, program, data, seed
        self._path = engine.compile(program.source)
        self._folder = Path(tempfile.mkdtemp(prefix="aestan-"))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        (self._folder / "data.json").write_bytes(data.json())
        self.price, self.load_price = prices.from_data(data.size)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self._folder) as folder:
            yield Path(folder)

    def command(
        self, method: list[str], output: Path | str, *more_output: str, seed: int | None = None
    ) -> list[str]:
        seed = self.seed if seed is None else seed
        return [
            str(self._path),
            *method,
            *("data", f"file={self._folder / 'data.json'}", "random", f"seed={seed}"),
            *("output", f"file={output}", "sig_figs=18", "refresh=0", *more_output),
        ]

    def run(self, commands: list[list[str]], threads: int = 1) -> list[Finished]:
        """A process that was killed runs again: with the same seed, nothing is lost."""
        # Paths are relative, since CmdStan splits them at commas. Its profile.csv lands there too.
        commands = [[word.replace(f"{self._folder}{os.sep}", "") for word in c] for c in commands]
        environment = {"STAN_NUM_THREADS": str(threads)}  # whatever the user's shell has set
        results = run_all(commands, self._folder, environment)
        for at, result in enumerate(results):
            if result.killed:
                self.engine.notes.append(
                    f"A CmdStan process was killed by signal {-result.status}, and was run again."
                )
                results[at] = run_all([commands[at]], self._folder, environment)[0]
        return results

    def died(self, result: Finished) -> AestanError:
        said = _EXCEPTION.findall(result.output)
        if said and not result.killed and result.output.rstrip().endswith(said[-1]):
            return messages.stopped(placed(self.program, said[-1]))
        cause = f"signal {-result.status}" if result.killed else _last_words(result)
        return ChainDied(f"A chain of {self.program.source.name} died: {cause}")

    def complaint(self, result: Finished) -> str:
        said = _EXCEPTION.findall(result.output)
        otherwise = messages.NOT_FINITE if "Rejecting" in result.output else _last_words(result)
        return placed(self.program, said[-1] if said else otherwise)


class CompiledModel(_Executable):
    """A program whose one parameter is the vector z."""

    def start(self, chain: int, radius: float, given: Mapping[str, Any]) -> Array:
        with self.scratch() as folder:
            init, points = folder / "init.json", folder / "points.csv"
            init.write_bytes(Payload("").plus(given).json())
            # With so short a step, the first draw is the initial point.
            method = [f"id={chain + 1}", f"init={init if given else radius}", "method=sample"]
            method += ["num_samples=1", "num_warmup=0", "adapt", "engaged=0", "algorithm=hmc"]
            method += ["engine=nuts", "max_depth=1", "stepsize=1e-300"]
            command = self.command(method, folder / "out.csv", f"diagnostic_file={points}")
            result = self.run([command])[0]
            if result.status:
                raise self._no_start(chain, result)
            if "Rejecting" not in result.output:
                self._note_prints(result)
            row = read_csv(points)[1][0, len(STATS) :]
            point = row[: len(row) // 3]  # momenta and gradients follow
            return np.where(np.abs(point) < 1e-290, 0, point)  # only a zero feels that step

    def review(self, points: Array, *, outputs: bool = False) -> bool:
        return False  # CmdStan is the reference

    def objection(self, point: Array) -> str | None:
        with self.scratch() as folder:
            result, values = self.at_point(folder, point)
        if result.status:
            return self.complaint(result)
        return None if np.isfinite(values).all() else placed(self.program, messages.NOT_FINITE)

    def at_point(self, folder: Path, point: Array) -> tuple[Finished, Array]:
        """The log density and then the gradient, of any program."""
        given, found = folder / "in.json", folder / "out.csv"
        given.write_bytes(Payload("").plus({"params_r": point}).json())
        method = ["method=log_prob", f"unconstrained_params={given}", "jacobian=1"]
        result = self.run([self.command(method, found)])[0]
        return result, np.full(1 + len(point), np.nan) if result.status else read_csv(found)[1][0]

    def log_density(self, points: Array, *, gradients: bool = True) -> tuple[Array, Array]:
        table = np.full((len(points), 1 + points.shape[1]), np.nan)
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        waiting = np.array_split(finite, min(cores(), 1 + len(finite) // _POINTS_PER_PROCESS))
        # CmdStan stops at a point that it rejects, so go on from the one after.
        while waiting := [rows for rows in waiting if len(rows)]:
            with self.scratch() as folder:
                files = [
                    (folder / f"in{n}.csv", folder / f"out{n}.csv") for n in range(len(waiting))
                ]
                commands = []
                for rows, (given, found) in zip(waiting, files, strict=True):
                    self.write_draws(given, points[rows])
                    method = ["method=log_prob", f"constrained_params={given}", "jacobian=1"]
                    commands.append(self.command(method, found))
                for at, result in enumerate(self.run(commands)):
                    said = _EXCEPTION.findall(result.output)
                    if result.status and not (said and meaning(self.program, said[-1]) != "error"):
                        raise self.died(result)
                    found_rows = read_csv(files[at][1])[1].reshape(-1, table.shape[1])
                    table[waiting[at][: len(found_rows)]] = found_rows
                    waiting[at] = waiting[at][len(found_rows) + 1 :]
        return table[:, 0], table[:, 1:]

    def sample(self, starts: Array, inv_metric: Array, nuts: Nuts) -> Chains:
        """The cores are filled with processes. Each reads the data once, for all its chains."""
        threads = self.engine.threads
        groups = np.array_split(np.arange(len(starts)), np.clip(cores() // threads, 1, len(starts)))
        with self.scratch() as folder:
            commands = [self._sampler(folder, own, starts, inv_metric, nuts) for own in groups]
            parts = []
            for group, result in zip(groups, self.run(commands, threads), strict=True):
                if result.status:
                    raise self.died(result)
                parts += [self._chain(folder, c, inv_metric[c], nuts, result) for c in group]
        return Chains.joined(parts)

    def _chain(
        self, folder: Path, chain: int, inv_metric: Array, nuts: Nuts, result: Finished
    ) -> Chains:
        stem = f"out_{nuts.stream + chain}"
        table = read_csv(folder / f"{stem}.csv", len(STATS) + len(inv_metric))[1]
        if len(table) != nuts.rows:
            raise ChainDied(f"A chain stopped early. Is {folder} full? {_last_words(result)}")
        if table[:, DIVERGING].any():
            for message in _EXCEPTION.findall(result.output)[-5:]:
                messages.remember(self.engine.rejections, placed(self.program, message))
        adapted = {"stepsize": nuts.step_size, "inv_metric": inv_metric}
        if nuts.warmup:
            adapted = json.loads((folder / f"{stem}_metric.json").read_text())
        stats, points = np.split(table[None], [len(STATS)], axis=2)
        return Chains(points, stats, *(np.array([adapted[k]]) for k in ("stepsize", "inv_metric")))

    def outputs(self, points: Array, earlier: int) -> tuple[list[str], Array]:
        """CmdStan's `generate_quantities` has one seed for transformed data too, and one stream."""
        if not draws_random_numbers(self.program, "generated quantities"):
            return self._generated(points, self.seed)
        stream = int(generator(self.seed, "outputs").integers(_SEEDS)) + earlier
        if not draws_random_numbers(self.program, "transformed data"):
            return self._generated(points, stream % _SEEDS)
        return self._generated_as_chains(points, stream)

    def _generated(self, points: Array, seed: int) -> tuple[list[str], Array]:
        with self.scratch() as folder:
            self.write_draws(folder / "in.csv", points)
            method = ["method=generate_quantities", f"fitted_params={folder / 'in.csv'}"]
            result = self.run([self.command(method, folder / "out.csv", seed=seed)])[0]
            if result.status:
                raise self.died(result)
            names, values = read_csv(folder / "out.csv")
        self._note_outputs(result, len(values) == len(points))
        return names, values

    def _generated_as_chains(self, points: Array, stream: int) -> tuple[list[str], Array]:
        """Each point starts a chain that does not move, since a chain's id picks its stream."""
        density, gradient = self.log_density(points)
        can_start = np.isfinite(density) & np.isfinite(gradient).all(axis=1)
        if not can_start.any():
            return self._generated(points, self.seed)
        rows = np.flatnonzero(can_start)
        batches = np.array_split(rows, -(-len(rows) // _CHAINS_PER_PROCESS))
        parts = [self._fixed(points[own], stream + int(own[0])) for own in batches]
        names = parts[0][0]
        values = np.empty((len(points), len(names)))
        for own, (_, table, result) in zip(batches, parts, strict=True):
            self._note_outputs(result, len(table) == len(own))
            values[own] = table
        if not can_start.all():  # as where new data make Stan reject a draw
            values[~can_start] = self._generated(points[~can_start], self.seed)[1]
        return names, values

    def _fixed(self, points: Array, stream: int) -> tuple[list[str], Array, Finished]:
        z = self.program.declarations("parameters")[0].name
        generated = {found.name for found in self.program.declarations("generated quantities")}
        with self.scratch() as folder:
            inits = [folder / f"{row}.json" for row in range(len(points))]
            files = [init.with_suffix(".csv") for init in inits]
            for init, point in zip(inits, points, strict=True):
                init.write_bytes(Payload("").plus({z: point}).json())
            method = [f"id={_FIRST_ID + stream % _IDS}", f"init={','.join(map(str, inits))}"]
            method += ["method=sample", f"num_chains={len(points)}", "num_samples=1"]
            method += ["num_warmup=0", "adapt", "engaged=0", "algorithm=fixed_param"]
            result = self.run([self.command(method, ",".join(map(str, files)))])[0]
            if result.status:
                raise self.died(result)
            names = read_csv(files[0])[0]
            first = next(at for at, name in enumerate(names) if name.split(".")[0] in generated)
            rows = [row[first:].copy() for file in files for row in read_csv(file)[1]]
        return names[first:], np.array(rows), result

    def _note_outputs(self, result: Finished, is_whole: bool) -> None:
        if not is_whole:
            raise ChainDied(f"The generated quantities stopped early. {_last_words(result)}")
        self._note_prints(result)
        for message in {messages.gist(m): m for m in _EXCEPTION.findall(result.output)}.values():
            messages.complain(self.engine.complaints, placed(self.program, message))

    def write_draws(self, path: Path, points: Array) -> None:
        """Draws go in as a Stan CSV: CmdStan 2.37 reads several points from JSON out of order."""
        z = self.program.declarations("parameters")[0].name
        names = ",".join(f"{z}.{i + 1}" for i in range(points.shape[1]))
        rows = Payload("").plus({"": np.pad(points, ((0, 0), (len(STATS), 0)))}).json()
        body = rows[len(b'{"":[[') : -len(b"]]}")].replace(b"],[", b"\n")
        header = f"# method = sample\n# num_samples = {len(points)}\n{_STAN_COLUMNS},{names}\n"
        adaptation = (
            "# Adaptation terminated\n# Step size = 1\n# No free parameters for unit metric\n"
        )
        path.write_bytes((header + adaptation).encode() + body + b"\n")

    def _note_prints(self, result: Finished) -> None:
        spoken = _EXCEPTION.sub("", _CHATTER.sub("", result.output)).splitlines()
        remember_printed(self.engine.printed, "\n".join(filter(str.strip, spoken)))

    def _no_start(self, chain: int, result: Finished) -> AestanError:
        if result.killed or "Unrecoverable error" in result.output:
            return self.died(result)
        if re.search("Initialization|initial value|transforming", result.output):
            return messages.no_start(chain, self.complaint(result))
        if _EXCEPTION.search(result.output):
            return messages.refused_data(self.data, self.complaint(result))
        return self.died(result)

    def _sampler(
        self, folder: Path, chains: Array, starts: Array, inv_metric: Array, nuts: Nuts
    ) -> list[str]:
        z, ids = self.program.declarations("parameters")[0].name, nuts.stream + chains

        def listed(name: str, suffix: str) -> str:
            return ",".join(str(folder / f"{name}_{number}.{suffix}") for number in ids)

        for name, key, rows in (("init", z, starts), ("metric", "inv_metric", inv_metric)):
            for number, row in zip(ids, rows[chains], strict=True):
                (folder / f"{name}_{number}.json").write_bytes(Payload("").plus({key: row}).json())
        method = [f"id={ids[0]}", f"init={listed('init', 'json')}", "method=sample"]
        method += [f"num_chains={len(ids)}"]
        method += [f"num_samples={nuts.draws}", f"num_warmup={nuts.warmup}"]
        method += [
            f"save_warmup={int(nuts.keep_warmup)}",
            "adapt",
            f"engaged={int(nuts.warmup > 0)}",
        ]
        if nuts.warmup:
            method += [f"delta={nuts.adapt_delta}", "save_metric=1"]
        method += ["algorithm=hmc", "engine=nuts", f"max_depth={nuts.max_depth}", "metric=diag_e"]
        method += [f"metric_file={listed('metric', 'json')}", f"stepsize={float(nuts.step_size)!r}"]
        return self.command(method, listed("out", "csv"))


def draws_random_numbers(program: Program, block: str) -> bool:
    """Stan allows that only through functions whose names end in _rng."""
    found = program.blocks.get(block)
    return found is not None and any(token.text.endswith("_rng") for token in found.tokens)


def read_csv(path: Path, columns: int | None = None) -> tuple[list[str], Array]:
    with path.open(encoding="utf-8", errors="replace") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a file without rows
        header = next((line for line in file if not line.startswith("#")), "")
        wanted = None if columns is None else range(columns)
        try:
            return header.strip().split(","), np.loadtxt(
                file, delimiter=",", usecols=wanted, ndmin=2
            )
        except ValueError:
            raise ChainDied(
                f"CmdStan's output in {path} is cut short. Is that disk full?"
            ) from None


def _last_words(result: Finished) -> str:
    return " ".join([line.strip() for line in result.output.splitlines() if line.strip()][-3:])
