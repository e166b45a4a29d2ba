"""Two modes have unequal widths, so that their heights mislead about their masses."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from numpy.random import Generator

from benchmarks.calibration.families.mixtures import Mixture, direction, groups
from benchmarks.calibration.problem import Kind, Problem, log_uniform, whole


def wide_and_heavy(rng: Generator, size: int, far: bool) -> Mixture:
    """Draw a second mode that is lower than the first, and holds 30% to 70% of the mass."""
    width = rng.uniform(3, 8) if far else rng.uniform(2, 3)
    gap = width * (rng.uniform(10, 20) if far else rng.uniform(2, 3))
    return Mixture(rng.uniform(0.3, 0.7), gap * direction(rng, size), width)


def narrow_and_light(rng: Generator, size: int) -> Mixture:
    """Draw a second mode that is higher than the first, but may rightly be left out."""
    share, height = log_uniform(rng, 1e-6, 1e-4), log_uniform(rng, 1e2, 1e4)
    width = (share / height) ** (1 / size)
    return Mixture(share, rng.uniform(8, 12) * direction(rng, size), width)


def two_modes(
    rng: Generator,
    modes: Callable[[Generator, int], Mixture],
    chains_in_second: tuple[int, int],
    sizes: tuple[int, int],
    grouped: bool,
) -> Problem:
    """Start some chains in the second mode, and the others in the first."""
    mixture = modes(rng, whole(rng, *sizes))
    beside = groups(rng, centred=False, bounded=False) if grouped else None
    in_second = rng.permutation(4) < whole(rng, *chains_in_second)
    inits = []
    for is_there in in_second:
        start: dict[str, object] = {"w": mixture.draw(rng, is_there)}
        if beside:
            mu, log_tau = rng.uniform(-2, 2, 2)
            start |= {"mu": mu, "log_tau": log_tau, "raw": rng.uniform(-2, 2, len(beside.y))}
        inits.append(start)
    return replace(mixture.problem(beside), inits=inits)


# Ranges leave out their upper ends.
_MODES: dict[str, tuple[Callable[[Generator, int], Mixture], tuple[int, int]]] = {
    "wide, heavy and far": (partial(wide_and_heavy, far=True), (1, 4)),
    "wide, heavy and near": (partial(wide_and_heavy, far=False), (1, 4)),
    "narrow and light, with a start": (narrow_and_light, (1, 2)),
    "narrow and light, with no start": (narrow_and_light, (0, 1)),
}
_SPACES = {
    "few dimensions": ((3, 7), False),
    "many dimensions": ((30, 100), False),
    "beside groups": ((3, 9), True),
}
KINDS: dict[str, Kind] = {
    f"{name}, {space}": partial(
        two_modes, modes=modes, chains_in_second=chains, sizes=sizes, grouped=grouped
    )
    for name, (modes, chains) in _MODES.items()
    for space, (sizes, grouped) in _SPACES.items()
}
