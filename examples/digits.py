"""Tell handwritten zeros from ones, on the digits that scikit-learn bundles."""

import argparse
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits

import aestan

TRAINING_ROWS = 280


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("out"), help="a folder")
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)

    pixels, labels = load_digits(n_class=2, return_X_y=True)
    X, y = pixels[:TRAINING_ROWS] / 16, labels[:TRAINING_ROWS]
    data = {"N": len(y), "D": X.shape[1], "X": X, "y": y}
    np.savez(folder / "digits.npz", **data)

    model = Path(__file__).with_name("logistic.stan")
    fit = aestan.fit(model, folder / "digits.npz", seed=1, output=folder / "digits.nc")
    print(fit)

    log_odds = pixels[TRAINING_ROWS:] / 16 @ fit.stan_variable("beta").T
    right = ((log_odds > 0).mean(axis=1) > 0.5) == labels[TRAINING_ROWS:]
    print(f"{right.sum()} of {len(right)} held-out digits are classified correctly.")


if __name__ == "__main__":
    main()
