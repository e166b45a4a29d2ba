"""Finding problems by name, and reading a checkout of stan-dev/posteriordb."""

import argparse
import json
import shutil
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array
from benchmarks import problems


@dataclass(frozen=True)
class Posterior:
    name: str
    model: Path
    data_file: Path
    reference_file: Path | None

    def data(self) -> dict[str, Any]:
        return dict(_unzipped(self.data_file))

    def reference(self) -> dict[str, Array]:
        """(chains, draws) for each value, under names such as `beta[1]`."""
        assert self.reference_file
        chains = _unzipped(self.reference_file)
        return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}


def posteriors(checkout: Path) -> dict[str, Posterior]:
    """Those whose data the checkout has."""
    root, found = checkout / "posterior_database", {}
    for path in sorted((root / "posteriors").glob("*.json")):
        entry = json.loads(path.read_text())
        data = root / f"data/data/{entry['data_name']}.json.zip"
        draws = (
            root / f"reference_posteriors/draws/draws/{entry['reference_posterior_name']}.json.zip"
        )
        if data.exists():
            model = root / f"models/stan/{entry['model_name']}.stan"
            found[path.stem] = Posterior(path.stem, model, data, draws if draws.exists() else None)
    if not found:
        raise SystemExit(f"{checkout} is not a checkout of stan-dev/posteriordb.")
    return found


def inputs(name: str, arguments: argparse.Namespace) -> tuple[Path, Path]:
    """The program and data of a folder, a regression or a posterior. The data go under `work`."""
    data = arguments.work / Path(name).name / "data.json"
    data.parent.mkdir(parents=True, exist_ok=True)
    if name in problems.NAMES:
        if not data.exists():
            problems.classification(name, arguments.data).write(data)
        return problems.MODEL, data
    if Path(name, "model.stan").exists():
        shutil.copyfile(Path(name, "data.json"), data)
        return Path(name, "model.stan"), data
    if arguments.posteriordb is None:
        raise SystemExit(f"{name} needs --posteriordb CHECKOUT.")
    posterior = posteriors(arguments.posteriordb)[name]
    data.write_text(json.dumps(posterior.data()))
    return posterior.model, data


def _unzipped(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))
