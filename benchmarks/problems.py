"""The logistic regressions of the paper, and one more, with the paper's N(0, 10²) prior.

The paper gives no scaling, split or true coefficients, so these are ours. The real data sets are
NumPy archives in a folder; docs/benchmarks.md says what they hold.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aestan.common.arrays import Array

MODEL = Path(__file__).parents[1] / "examples" / "logistic.stan"
SIMULATED = ("synthetic", "spectra")
NAMES = ("digits", "cnae", *SIMULATED, "mnist2k", "mnist")


@dataclass(frozen=True)
class Classification:
    features: Array
    labels: Array
    training_rows: int  # the first ones; the rest are the test set

    def stan_data(self) -> dict[str, object]:
        features, labels = self.features[: self.training_rows], self.labels[: self.training_rows]
        return {"N": len(labels), "D": features.shape[1], "X": features, "y": labels}

    def test_set(self) -> tuple[Array, Array]:
        return self.features[self.training_rows :], self.labels[self.training_rows :]

    def write(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(self.stan_data(), default=np.ndarray.tolist))


def classification(name: str, folder: Path | None) -> Classification:
    if name in SIMULATED:
        return correlated_features() if name == "synthetic" else smooth_peaks()
    if folder is None:
        raise SystemExit(f"{name} needs --data FOLDER. docs/benchmarks.md says what goes in it.")
    if name == "cnae":
        archive = np.load(folder / "cnae9.npz")
        chosen = archive["y"] <= 2
        return Classification(archive["X"][chosen] / 1, archive["y"][chosen].astype(int) - 1, 180)
    file, brightest = ("optdigits.npz", 16) if name == "digits" else ("mnist01.npz", 255)
    archive, features, labels = np.load(folder / file), [], []
    for part, most in (("train", 2000 if name == "mnist2k" else None), ("test", None)):
        chosen = np.flatnonzero(archive[f"y_{part}"] <= 1)[:most]
        features.append(archive[f"X_{part}"][chosen] / brightest)
        labels.append(archive[f"y_{part}"][chosen].astype(int))
    return Classification(np.vstack(features), np.concatenate(labels), len(labels[0]))


def correlated_features() -> Classification:
    """500 standard normal features, of which 50 share a correlation of 0.85."""
    rng = np.random.default_rng(1)
    features = rng.standard_normal((700, 500))
    common = rng.standard_normal((700, 1))
    features[:, :50] = np.sqrt(0.85) * common + np.sqrt(0.15) * features[:, :50]
    return _labelled(features, features @ rng.standard_normal(500), 550, rng)


def smooth_peaks(rows: int = 2000, channels: int = 500) -> Classification:
    """Spectra: each row mixes the same 30 Gaussian peaks, so the design has rank near 30."""
    rng = np.random.default_rng(1)
    centres, widths = rng.random((30, 1)), rng.uniform(0.01, 0.03, (30, 1))
    shapes = np.exp(-0.5 * ((np.linspace(0, 1, channels) - centres) / widths) ** 2)
    mixtures = rng.standard_normal((rows + 500, 30))
    features = mixtures @ shapes + 1e-4 * rng.standard_normal((rows + 500, channels))
    return _labelled(features, mixtures @ (0.5 * rng.standard_normal(30)), rows, rng)


def _labelled(
    features: Array, log_odds: Array, training_rows: int, rng: np.random.Generator
) -> Classification:
    labels = log_odds > rng.logistic(size=len(log_odds))
    return Classification(features, labels.astype(int), training_rows)
