"""Draws as CmdStan's CSV, with the configuration file that cmdstanpy reads beside it."""

import io
import json
from dataclasses import replace

import numpy as np

from aestan.common.arrays import Array
from aestan.output.labels import one_line
from aestan.output.summary import cautions
from aestan.stan.program import OUTPUT_BLOCKS, Program
from aestan.stan.syntax import Type
from aestan.storage.record import Layout, Record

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


def stan_csv_files(record: Record, program: Program) -> dict[str, str]:
    """The contents of `draws_N.csv` and the JSON files beside it, by file name."""
    columns = {stan: record.stats[own] for own, stan in STAN_STATS.items() if record.stats}
    columns = columns or dict.fromkeys(
        ("lp__", "accept_stat__"), np.zeros((record.settings.chains, record.draws))
    )
    for found in program.declarations(*OUTPUT_BLOCKS):
        columns |= _columns(record.variables, found.name, found.name, found.type, ())
    files = {}
    for chain in range(record.settings.chains):
        name = f"draws_{chain + 1}"
        table = np.column_stack([values[chain] for values in columns.values()])
        files[f"{name}.csv"] = _csv(record, chain, list(columns), table)
        files[f"{name}_config.json"] = _configuration(record, chain, f"{name}.csv")
        if record.stats:
            step_size = float(record.stats["step_size"][chain].mean())
            metric = {"stepsize": step_size, "metric_type": "unit_e", "inv_metric": []}
            files[f"{name}_metric.json"] = json.dumps(metric) + "\n"
    return files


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


def _csv(record: Record, chain: int, names: list[str], table: Array) -> str:
    settings, sampled = record.settings, bool(record.stats)
    header = [f"stan_version_{part} = {number}" for part, number in _STAN_VERSION.items()]
    header += ["model = aestan_model", "method = sample", "  sample"]
    header += [f"    num_samples = {record.draws}", "    num_warmup = 0", "    save_warmup = false"]
    header += ["    thin = 1", "    adapt", "      engaged = false"]
    header += [f"    algorithm = {'hmc' if sampled else 'fixed_param'}"]
    header += [f"            max_depth = {settings.max_depth}", f"id = {chain + 1}"]
    header += ["random", f"  seed = {settings.seed}"]
    # Warnings go by Stan's indices, as the columns do. Readers take "=" for a setting.
    found = cautions(replace(record, layout=Layout()))
    header += [f"Warning: {one_line(text)}".replace("=", " ") for text in found]
    text = io.StringIO()
    text.write("".join(f"# {line}\n" for line in header) + ",".join(names) + "\n")
    if sampled:
        step_size = record.stats["step_size"][chain].mean()
        text.write(f"# Adaptation terminated\n# Step size = {step_size:.6g}\n")
        text.write("# No free parameters for unit metric\n")
    np.savetxt(text, table, fmt="%.17g", delimiter=",")
    sampling = record.account.seconds.get("sample", 0.0)
    total = sum(record.account.seconds.values())
    text.write(f"# \n#  Elapsed Time: {total - sampling:.3f} seconds (Warm-up)\n")
    text.write(f"#                {sampling:.3f} seconds (Sampling)\n")
    text.write(f"#                {total:.3f} seconds (Total)\n# \n")
    return text.getvalue()


def _configuration(record: Record, chain: int, file: str) -> str:
    sample = {
        "algorithm": "hmc" if record.stats else "fixed_param",
        "num_samples": record.draws,
        "num_warmup": 0,
        "max_depth": record.settings.max_depth,
    }
    configuration = {
        "model_name": "aestan_model",
        **{f"stan_{part}_version": number for part, number in _STAN_VERSION.items()},
        "method": {"value": "sample", "sample": sample},
        "id": chain + 1,
        "random": {"seed": record.settings.seed},
        "output": {"file": file, "sig_figs": 17},
    }
    return json.dumps(configuration, indent=2) + "\n"
