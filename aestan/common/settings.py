"""The options of a fit, checked."""

import math
import numbers
import secrets
from dataclasses import dataclass
from typing import Any

from aestan.common import limits
from aestan.common.errors import InputError

METHODS = ("auto", "latent", "full", "stan", "paper", "ae-hmc")
APPROXIMATE_METHODS = ("paper", "ae-hmc")
AUTOENCODERS = ("linear", "tanh", "pca")
ENGINES = ("auto", "cmdstan", "embedded")

USUAL_DRAWS = 1000
POOR_MIXING = 0.025  # effective draws per draw
_USUAL_MIXING = 1 / 3  # the same, for the slowest parameter in learned coordinates

_LARGEST_INT = 2**31 - 1
_RANGES = {
    "latent": (1, _LARGEST_INT),
    "chains": (1, limits.CHAINS),
    "draws": (1, _LARGEST_INT),
    "ess": (1, 10**7),
    "threads_per_chain": (1, 1024),
    "thin": (1, _LARGEST_INT),
    "cores": (1, _LARGEST_INT),
    "warmup": (0, _LARGEST_INT),
    "max_depth": (1, 30),
    "seed": (0, 2**32 - 1),
}
_CHOICES = {"method": METHODS, "autoencoder": AUTOENCODERS, "engine": ENGINES}


@dataclass(frozen=True)
class Settings:
    """None for `latent` or `warmup` means automatic.

    `draws` counts those that are kept. With `ess` it is the cap, and a run may end sooner.
    """

    seed: int
    latent: int | None = None
    method: str = "auto"
    autoencoder: str = "linear"
    engine: str = "auto"
    chains: int = 4
    draws: int = USUAL_DRAWS
    warmup: int | None = None
    adapt_delta: float = 0.8
    max_depth: int = 10
    volume_correction: bool = True
    thin: int = 1
    ess: int | None = None
    threads_per_chain: int = 1

    @property
    def transitions(self) -> int:
        return self.draws * self.thin

    @property
    def expected_transitions(self) -> int:
        """Per chain, in the main run. Budgets follow this, since `transitions` may be a cap."""
        if self.ess is None:
            return self.transitions
        aim = max(self.ess, 400)  # a run for less must still pass its check
        return min(self.draws, math.ceil(aim / _USUAL_MIXING / self.chains)) * self.thin

    @property
    def approximate(self) -> bool:
        return self.method in APPROXIMATE_METHODS


def checked_settings(**values: Any) -> Settings:
    if values["seed"] is None:
        values["seed"] = secrets.randbelow(_LARGEST_INT)
    if isinstance(values["latent"], str) and values["latent"] == "auto":
        values["latent"] = None
    for name in filter(values.__contains__, _RANGES):
        if values[name] is not None or name not in ("latent", "warmup", "draws", "ess"):
            values[name] = whole_number(name, values[name])
    for name in _CHOICES:
        checked_choice(name, values[name])
    if values["draws"] is not None:
        values["draws"] = kept_draws(values["draws"], values["thin"])
    elif values.get("ess"):
        values["draws"] = usual_cap(values["ess"], values["chains"])
    else:
        values["draws"] = kept_draws(USUAL_DRAWS, values["thin"])
    delta = values["adapt_delta"]
    if not (isinstance(delta, numbers.Real) and math.isfinite(delta) and 0 < float(delta) < 1):
        raise InputError(
            f"--adapt-delta is {delta!r}. Give a number between 0 and 1, such as 0.95."
        )
    values["adapt_delta"] = float(delta)
    settings = Settings(**values)
    _check_combination(settings)
    return settings


def checked_max_time(value: Any) -> float | None:
    """It is no part of `Settings`, since it holds for one call and not for the run."""
    if value is None or value == math.inf:
        return None
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not float(value) > 0:
        raise InputError(f"--max-time is {value!r}. Give a number of seconds above 0, such as 600.")
    return float(value)


def kept_draws(draws: int, thin: int) -> int:
    return -(-draws // thin)


def usual_cap(ess: int, chains: int) -> int:
    """Kept draws per chain: enough for that ESS, unless the chains mix poorly."""
    return max(USUAL_DRAWS, math.ceil(ess / POOR_MIXING / chains))


def checked_choice(name: str, value: Any) -> str:
    if value not in _CHOICES[name]:
        raise InputError(f"--{name} is {value!r}. Choose from {', '.join(_CHOICES[name])}.")
    return str(value)


def whole_number(name: str, value: Any) -> int:
    low, high = _RANGES[name]
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not low <= int(value) <= high:
        remedy = f"Give a whole number from {low} to {high:,}{', or auto' * (name == 'latent')}."
        raise InputError(f"--{name.replace('_', '-')} is {value!r}. {remedy}")
    return int(value)


def _check_combination(settings: Settings) -> None:
    if settings.autoencoder == "tanh" and not settings.approximate:
        raise InputError(
            f"--autoencoder tanh cannot serve --method {settings.method}, whose correction needs a "
            "linear decoder. Use it with --method paper or ae-hmc, or leave it out."
        )
    if settings.method == "stan" and settings.latent:
        raise InputError("--method stan learns nothing, so it has no --latent size. Leave one out.")
    if not settings.volume_correction and settings.method != "ae-hmc":
        raise InputError("--no-volume-correction belongs to --method ae-hmc. Leave it out.")
