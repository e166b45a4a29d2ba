"""Sizes past which aestan refuses at once, rather than run out of memory or stack."""

import os
from contextlib import suppress
from pathlib import Path

from aestan.common.errors import InputError

PROGRAM_BYTES = 16 * 2**20
DATA_BYTES = 2**30
NESTING = 100
INCLUDE_DEPTH = 32
PARAMETERS = 1_000_000
CHAINS = 1024

# A fit holds its draws as latent, decoded, constrained and written copies.
_BYTES_PER_VALUE = 5 * 8
# Pre-samples and their gradients, counted as if they were this many more draws.
_PRESAMPLES = 2000


def memory_bytes() -> int:
    """Physical memory, or the container's share of it."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=16 * 2**30)


def check_fit_size(model: str, parameters: int, columns: int, draws: int) -> None:
    """`columns` counts every value of one draw, and `draws` is over all chains."""
    if parameters > PARAMETERS:
        raise InputError(
            f"{model} has {parameters:,} parameters, and the limit is {PARAMETERS:,}. "
            "Check the sizes in the data."
        )
    needed = _BYTES_PER_VALUE * ((columns + 10) * draws + parameters * _PRESAMPLES)
    if needed > memory_bytes():
        raise InputError(
            f"{model}: {draws:,} draws of {columns:,} values need about {needed / 2**30:,.0f} GB, "
            f"over this machine's limit of {memory_bytes() / 2**30:,.0f} GB. Ask for fewer --draws "
            "or --chains, or keep fewer transformed parameters and generated quantities."
        )
