"""Draws as CmdStan's CSV and JSON, for CmdStanPy, cmdstanr, rstan, brms and CmdStan's own tools."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from aestan.common.arrays import Array
from aestan.output.labels import one_line
from aestan.output.summary import cautions, summary_text, verdict_line
from aestan.sampling.plan import STAN_WARMUP
from aestan.stan.program import OUTPUT_BLOCKS, Program
from aestan.stan.syntax import Type
from aestan.storage.record import Layout, Record

Shapes = dict[str, list[int]]

# ArviZ's names for the sampler's statistics, and Stan's.
STAN_STATS = {
    "lp": "lp__",
    "acceptance_rate": "accept_stat__",
    "step_size": "stepsize__",
    "tree_depth": "treedepth__",
    "n_steps": "n_leapfrog__",
    "diverging": "divergent__",
    "energy": "energy__",
}
_STAN_VERSION = {"major": "2", "minor": "37", "patch": "0"}  # whose layout this is
_LARGEST_INT = 2**31 - 1
# Readers look for these anywhere in any comment, and would find them in a user's text.
_LANDMARKS = re.compile(
    r"\((Warm-up|Sampling|Total)\)|Elapsed Time|Adaptation terminated|Step size"
    r"|(Diagonal e|E)lements of inverse"
)


def stan_csv_files(
    record: Record, program: Program, stem: str, chain_ids: Sequence[int], shapes: Shapes
) -> dict[str, str]:
    """The contents of `STEM_ID.csv` and the JSON files beside it, by file name."""
    columns = stan_columns(record, program)
    outcome = _outcome(record)
    if shapes:
        outcome["shapes"] = shapes
    outcome["warnings"] += pooling_warnings(program, chain_ids)
    files = {}
    for chain, chain_id in enumerate(chain_ids):
        name, metric = f"{stem}_{chain_id}", _metric(record, chain)
        arguments = _arguments(record, chain_id, metric, f"{name}.csv")
        table = np.stack([values[chain] for values in columns.values()], axis=1, dtype=float)
        lines = [
            *_comments(_header(record, arguments, outcome)),
            ",".join(columns),
            *_comments(_adaptation(metric)),
            *map(_row, np.ascontiguousarray(table)),
            *_comments(_times(**outcome["seconds"])),
        ]
        files[f"{name}.csv"] = "\n".join(lines) + "\n"
        files[f"{name}_config.json"] = _configuration(record, arguments, outcome)
        if metric:
            files[f"{name}_metric.json"] = json.dumps(metric) + "\n"
    return files


def pooling_warnings(program: Program, chain_ids: Sequence[int]) -> list[str]:
    """Our front ends mix a job's own chain ids into its seed, which the transformed data take."""
    is_usual = list(chain_ids) == list(range(1, len(chain_ids) + 1))
    if is_usual or not program.draws_random_numbers("transformed data"):
        return []
    return [
        "The transformed data draw random numbers, and here those depend on the chains' ids. "
        "Chains from separate calls must not be pooled: run them in one call."
    ]


def stan_columns(record: Record, program: Program) -> dict[str, Array]:
    """Each as (chain, draw), under its name in the file."""
    columns = {stan: record.stats[own] for own, stan in STAN_STATS.items() if record.stats}
    columns = columns or dict.fromkeys(
        ("lp__", "accept_stat__"), np.zeros((record.settings.chains, record.draws))
    )
    for found in program.declarations(*OUTPUT_BLOCKS):
        columns |= _columns(record.variables, found.name, found.name, found.type, ())
    return columns


def _columns(
    variables: dict[str, Array], variable: str, label: str, kind: Type, outer: tuple[int, ...]
) -> dict[str, Array]:
    """In Stan's order: the first index fastest. `outer` indexes the tuples that hold this one."""
    sample = next((v for k, v in variables.items() if f"{k}.".startswith(f"{variable}.")), None)
    if sample is None:
        return {}
    axes = len(kind.dims) if kind.base == "tuple" else len(kind.shape)
    shape = sample.shape[2 + len(outer) :][:axes]
    columns: dict[str, Array] = {}
    for index in (reversed_index[::-1] for reversed_index in np.ndindex(*shape[::-1])):
        name, place = label + "".join(f".{i + 1}" for i in index), (*outer, *index)
        if kind.base == "tuple":
            for slot, member in enumerate(kind.members, 1):
                columns |= _columns(
                    variables, f"{variable}.{slot}", f"{name}:{slot}", member, place
                )
        elif kind.is_complex:
            columns[f"{name}.real"], columns[f"{name}.imag"] = np.moveaxis(
                sample[:, :, *place], 2, 0
            )
        else:
            columns[name] = sample[:, :, *place]
    return columns


def _outcome(record: Record) -> dict[str, Any]:
    record = replace(record, layout=Layout())  # by Stan's indices, as the columns go
    seconds = record.account.seconds
    sampling = seconds.get("sample", 0.0)
    return {
        "ok": record.account.complete and not record.verdict.failures,
        "verdict": verdict_line(record),
        "warnings": cautions(record),
        "summary": summary_text(record, None),
        "seconds": {"warmup": sum(seconds.values()) - sampling, "sample": sampling},
    }


def _metric(record: Record, chain: int) -> dict[str, Any]:
    """In the coordinates that Stan sampled, which are those of the exported program."""
    if not record.stats:
        return {}
    walk = record.state.walk
    return {
        "stepsize": float(record.stats["step_size"][chain].mean()),
        "metric_type": "diag_e" if walk else "unit_e",
        "inv_metric": walk.inv_metric[chain].tolist() if walk else [],
    }


def _arguments(record: Record, chain_id: int, metric: dict[str, Any], file: str) -> dict[str, Any]:
    """CmdStan's tree of arguments, as its JSON has it, less those that mean nothing here."""
    settings, plan = record.settings, record.plan
    # Stan's default stands for aestan's own tuning. CmdStanPy 1 refuses a file without warm-up.
    warmup = STAN_WARMUP if settings.warmup is None else settings.warmup
    algorithm: dict[str, Any] = {"value": "fixed_param"}
    if metric:
        hmc = {
            "engine": {"value": "nuts", "nuts": {"max_depth": settings.max_depth}},
            "metric": {"value": metric["metric_type"]},
            "stepsize": metric["stepsize"],
        }
        algorithm = {"value": "hmc", "hmc": hmc}
    sample = {
        "num_samples": record.draws * settings.thin,
        "num_warmup": warmup,
        "save_warmup": False,
        "thin": settings.thin,
        "adapt": {"engaged": warmup > 0, "delta": max(settings.adapt_delta, plan.adapt_delta)},
        "algorithm": algorithm,
        "num_chains": 1,
    }
    return {
        "method": {"value": "sample", "sample": sample},
        "id": chain_id,
        "random": {"seed": settings.seed},
        "output": {"file": file, "sig_figs": 17},
    }


def _model_name(record: Record) -> str:
    stem = Path(record.account.model_path).stem or "aestan"
    return re.sub(r"\W", "_", stem, flags=re.ASCII) + "_model"


def _header(record: Record, arguments: dict[str, Any], outcome: dict[str, Any]) -> Iterator[str]:
    yield from (f"stan_version_{part} = {number}" for part, number in _STAN_VERSION.items())
    yield f"model = {_model_name(record)}"
    yield from _indented(arguments, "")
    yield f"Verdict of aestan: {_inert(outcome['verdict'])}"
    yield from (f"Warning: {_inert(text)}" for text in outcome["warnings"])


def _indented(arguments: dict[str, Any], indent: str) -> Iterator[str]:
    for name, value in arguments.items():
        if isinstance(value, dict):
            yield f"{indent}{name} = {value['value']}" if "value" in value else indent + name
            yield from _indented({k: v for k, v in value.items() if k != "value"}, indent + "  ")
        else:  # rstan cannot read "false"
            yield f"{indent}{name} = {int(value) if isinstance(value, bool) else _inert(value)}"


def _inert(text: object) -> str:
    """One line, in which no reader finds a setting or a section."""
    return _LANDMARKS.sub(lambda found: found[0].lower(), one_line(str(text)).replace("=", " "))


def _adaptation(metric: dict[str, Any]) -> Iterator[str]:
    if not metric:
        return
    yield "Adaptation terminated"
    yield f"Step size = {metric['stepsize']}"
    if metric["inv_metric"]:
        yield "Diagonal elements of inverse mass matrix:"
        yield ", ".join(map(str, metric["inv_metric"]))
    else:
        yield "No free parameters for unit metric"


def _row(values: Array) -> str:
    """The shortest digits that give each number back. orjson is ten times as quick as `repr`."""
    text = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY).decode()
    text = f"{text[1:-1]},".replace(".0,", ",")[:-1]
    # JSON has no NaN, and cmdstanr misreads a large number that has no decimal point.
    if not (unusual := np.flatnonzero(~(np.abs(values) <= _LARGEST_INT))).size:
        return text
    cells = text.split(",")
    for at in unusual:
        cells[at] = repr(float(values[at]))
    return ",".join(cells)


def _times(warmup: float, sample: float) -> list[str]:
    return [
        "",
        f" Elapsed Time: {warmup:.3f} seconds (Warm-up)",
        f"               {sample:.3f} seconds (Sampling)",
        f"               {warmup + sample:.3f} seconds (Total)",
        "",
    ]


def _comments(lines: Iterable[str]) -> Iterator[str]:
    return (f"# {line}" for line in lines)


def _configuration(record: Record, arguments: dict[str, Any], outcome: dict[str, Any]) -> str:
    configuration = {
        **{f"stan_{part}_version": number for part, number in _STAN_VERSION.items()},
        "model_name": _model_name(record),
        **arguments,
        "aestan": outcome,
    }
    return json.dumps(configuration, indent=2) + "\n"
