"""The paper's illustration: HMC in two principal components of a three-dimensional Gaussian."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from aestan.autoencoder.reconstruction import fit_reconstruction
from aestan.common.arrays import Array
from aestan.sampling.ae_hmc import AeHmc

COVARIANCE = np.array([[1, 0.95, 0.7], [0.95, 1, 0.5], [0.7, 0.5, 1]])
PRECISION = np.linalg.inv(COVARIANCE)
STEPS, STEP_SIZE = 20, 0.08


def trajectories(sampler: AeHmc, count: int, rng: np.random.Generator) -> list[Array]:
    """Latent paths, each starting where the one before it ended."""
    paths, position = [], np.array([[-1.5, 1.0]])
    for _ in range(count):
        momentum = sampler.encode(sampler.centre + np.sqrt(sampler.mass) * rng.normal(size=(1, 3)))
        path = [position]
        for _ in range(STEPS):
            position, momentum = sampler.leapfrog(position, momentum, np.array(STEP_SIZE), 1)
            path.append(position)
        paths.append(np.vstack(path))
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("out"), help="a folder")
    parser.add_argument("--quick", action="store_true", help="fewer pre-samples")
    arguments = parser.parse_args()
    rng = np.random.default_rng(1)
    samples = rng.multivariate_normal(np.zeros(3), COVARIANCE, 200 if arguments.quick else 1000)
    autoencoder = fit_reconstruction(samples, 2, kind="pca", seed=1)
    decode = autoencoder.decode
    sampler = AeHmc(
        autoencoder,
        lambda q: -np.vecdot(q @ PRECISION, q) / 2,
        lambda z: -decode(z) @ PRECISION @ decode.weights,
        volume_correction=True,
        seed=1,
    )
    paths = trajectories(sampler, 8, rng)

    figure = Figure(figsize=(10, 4.5), layout="constrained")
    latent = figure.add_subplot(121, title="In the latent space", xlabel="z1", ylabel="z2")
    original = figure.add_subplot(122, projection="3d", title="Decoded", xlabel="q1", ylabel="q2")
    for axes, shown, cloud in (
        (latent, paths, autoencoder.encode(samples)),
        (original, [decode(path) for path in paths], samples),
    ):
        axes.plot(*cloud.T, ".", color="0.75", markersize=2, label="pre-samples")
        axes.plot(*np.vstack(shown).T, color="black", linewidth=1, label="leapfrog steps")
        axes.plot(*np.array([path[-1] for path in shown]).T, "s", color="C0", label="proposals")
        axes.plot(*shown[0][:1].T, "s", color="C3", label="start")
    latent.legend()
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "gaussian.png", dpi=110)
    lost = samples - decode(autoencoder.encode(samples))
    print(f"The plane keeps {1 - lost.var(0).sum() / samples.var(0).sum():.1%} of the variance.")
    print(arguments.output / "gaussian.png")


if __name__ == "__main__":
    main()
