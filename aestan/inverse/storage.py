"""The file of an inverse problem's run: ArviZ's groups, and one that `resume` reads."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aestan.autoencoder.network import Autoencoder, Network
from aestan.common.arrays import Array
from aestan.inverse.ae_pcn import AffinePcn, EncodedPcn
from aestan.inverse.approximation import Approximation
from aestan.inverse.chains import Chain, Randomness, State
from aestan.inverse.delayed_acceptance import DelayedAcceptance
from aestan.inverse.likelihood import Tally
from aestan.inverse.metropolis import StepSize
from aestan.inverse.pcn import Pcn
from aestan.inverse.run import Run
from aestan.inverse.split_moves import Sweep
from aestan.inverse.subspace import Subspace
from aestan.storage import files, trees
from aestan.storage.groups import Group
from aestan.storage.netcdf import netcdf_bytes, private_group, read_variables, read_versioned

_VERSION_KEY, _VERSION = "aestan_inverse_format_version", 1
_SHORTEST_PAUSE, _PAUSE_PER_WRITE = 30.0, 20  # seconds, and times as long as a checkpoint took
_PLAIN = ("method", "seed", "warmup", "thin", "wanted", "notes")
_CLASSES: trees.Classes = {
    "pcn": (Pcn, ""),
    "affine_pcn": (AffinePcn, "centre noise_factor"),
    "encoded_pcn": (EncodedPcn, "centre autoencoder"),
    "autoencoder": (Autoencoder, "encode decode"),
    "network": (Network, "weights bias hidden"),
    "sweep": (Sweep, "fit uses_gradient"),
    "delayed": (DelayedAcceptance, "sweep sweeps"),
    "approximation": (Approximation, "subspace mean sd"),
    "subspace": (Subspace, "encoder decoder"),
    "state": (State, "position log_likelihood gradient coarse"),
}


@dataclass
class Output:
    """With no path, nothing is saved."""

    path: Path | None
    due: float = 0.0

    def keep(self, run: Run) -> None:
        """A checkpoint beside the file, if it is time for one."""
        began = time.monotonic()
        self.due = self.due or began + _SHORTEST_PAUSE
        if self.path and began >= self.due:
            with suppress(OSError):
                content = _to_bytes(run, {"converged": 0, "interrupted": 1})
                files.write_atomically(files.checkpoint_path(self.path), content)
            pause = _PAUSE_PER_WRITE * (time.monotonic() - began)
            self.due = began + max(_SHORTEST_PAUSE, pause)

    def save(self, run: Run, attributes: dict[str, Any]) -> None:
        if self.path:
            files.write_or_rescue(self.path, _to_bytes(run, attributes))
            with suppress(OSError):
                files.checkpoint_path(self.path).unlink()


@contextmanager
def claimed(path: str | os.PathLike[str] | None) -> Iterator[Output]:
    if path is None:
        yield Output(None)
        return
    files.check_writable(Path(path))
    with files.claimed(Path(path)) as own:
        yield Output(own)


def read_run(path: Path) -> Run:
    wrong = (
        "is not a file that aestan.inverse wrote, or it is damaged. Give the `output` of `sample`."
    )
    return read_versioned(path, _VERSION_KEY, _VERSION, lambda file, _: _read(file), wrong)


def _to_bytes(run: Run, attributes: dict[str, Any]) -> memoryview:
    arrays = {"prior_marks": run.prior_marks}
    described = {name: getattr(run, name) for name in _PLAIN} | {
        "kernel": trees.written(run.kernel, _CLASSES, arrays, "kernel"),
        "tallies": {name: astuple(tally) for name, tally in run.tallies.items()},
        "chains": [
            {
                "state": trees.written(chain.state, _CLASSES, arrays, f"chain.{number}"),
                "generator": chain.randomness.rng.bit_generator.state,
                "noise_used": chain.randomness.noise_used,
                "log_steps": {name: step.log_beta for name, step in chain.steps.items()},
            }
            for number, chain in enumerate(run.chains)
        ],
    }
    groups = {
        "posterior": (_by_draw({"u": run.unknowns}), attributes),
        "sample_stats": (_by_draw(run.stats), attributes),
        "aestan": (private_group(arrays), {"run": json.dumps(described, default=int)}),
    }
    return netcdf_bytes({_VERSION_KEY: _VERSION}, groups)


def _by_draw(variables: dict[str, Array]) -> Group:
    group = Group()
    for name, values in variables.items():
        dims = ["chain", "draw", f"{name}_dim_0"][: values.ndim]
        group.variables[name] = dims, values
        group.coords |= zip(dims, map(np.arange, values.shape), strict=True)
    return group


def _read(file: Any) -> Run:
    described, arrays = json.loads(file["aestan"].attrs["run"]), read_variables(file["aestan"])
    chains = []
    for number, own in enumerate(described["chains"]):
        rng = np.random.default_rng()
        rng.bit_generator.state = own["generator"]
        steps = {name: StepSize(None, value) for name, value in own["log_steps"].items()}
        randomness = Randomness(described["seed"], number, rng, own["noise_used"])
        chains.append(Chain(trees.read(own["state"], _CLASSES, arrays), randomness, steps))
    return Run(
        **{name: described[name] for name in _PLAIN},
        kernel=trees.read(described["kernel"], _CLASSES, arrays),
        chains=chains,
        prior_marks=arrays["prior_marks"],
        tallies={name: Tally(*own) for name, own in described["tallies"].items()},
        unknowns=read_variables(file["posterior"])["u"],
        stats=read_variables(file["sample_stats"]),
    )
