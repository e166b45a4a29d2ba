"""Reading a checkout of stan-dev/posteriordb."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import Array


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


def _unzipped(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))
