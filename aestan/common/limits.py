"""Sizes past which aestan refuses at once, rather than run out of memory or stack."""

import os
import sys
from collections.abc import Iterator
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
_BATCH_VALUES = 2**24
_BYTES_PER_NAME = 200  # of a column, in the engine and here
_OWN_COLUMNS = 30  # the sampler's statistics, and what the check works in
_THREADS, _PER_THREAD = 6, 72 * 2**20  # of address space, for its stack and heap


def memory_bytes() -> int:
    """Physical memory, or less where a container or `ulimit` says so."""
    if sys.platform == "win32":
        import psutil

        return int(psutil.virtual_memory().total)
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_container_limits()]
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            import psutil

            used = psutil.Process().memory_info()
            taken = used.vms + _THREADS * _PER_THREAD if kind == resource.RLIMIT_AS else used.rss
            limits.append(max(limit - taken, 0))
    return int(min(limits))


def _container_limits(
    memberships: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """Of this process's control group and all above it. A batch job's is deep in the tree."""
    groups = {Path()}
    with suppress(OSError):
        for line in memberships.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    for group in groups:
        for file in (
            root / group / "memory.max",
            root / "memory" / group / "memory.limit_in_bytes",
        ):
            with suppress(OSError, ValueError):
                yield int(file.read_text())


def batch_rows(columns: int) -> int:
    """For how many draws all `columns` of the outputs are held at once."""
    return max(1, _BATCH_VALUES // max(columns, 1))


def check_model_size(model: str, parameters: int, columns: int) -> None:
    """Before the engine builds it. `columns` counts every value of one draw."""
    if parameters > PARAMETERS:
        raise InputError(
            f"{model} has {parameters:,} parameters, and the limit is {PARAMETERS:,}. "
            "Check the sizes in the data."
        )
    remedy = "Check the sizes in the data, or compute fewer values."
    _require(_BYTES_PER_NAME * columns, f"{model}: the {columns:,} values of one draw", remedy)


def check_fit_size(model: str, parameters: int, columns: int, kept: int, draws: int) -> None:
    """Of the `columns` values of one draw, `kept` are stored. `draws` is over all chains."""
    held = _BYTES_PER_VALUE * ((kept + _OWN_COLUMNS) * draws + parameters * _PRESAMPLES)
    passing = 2 * 8 * (columns - kept) * min(draws, batch_rows(columns))  # a batch, and a copy
    remedy = "Ask for fewer --draws or --chains, use --thin, or keep fewer variables with --var."
    _require(held + passing, f"{model}: {draws:,} draws of {kept:,} values", remedy)


def _require(needed: int, what: str, remedy: str) -> None:
    if needed > (limit := memory_bytes()):
        raise InputError(
            f"{what} need about {needed / 2**30:,.1f} GB, over this process's limit of "
            f"{limit / 2**30:,.1f} GB. {remedy}"
        )
