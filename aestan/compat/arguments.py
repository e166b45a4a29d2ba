"""CmdStanPy's arguments as aestan's: each is mapped, noted once, or refused with a remedy."""

import inspect
import math
import numbers
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aestan.common.arrays import cores as available_cores
from aestan.common.errors import InputError
from aestan.common.keywords import TUNING, unknown_keyword
from aestan.common.settings import whole_number
from aestan.compat.messages import RENAMED, Unsupported, note, note_ignored

_UNUSED = dict.fromkeys(TUNING, "it tunes the sampler itself") | {
    "iter_warmup": "it warms up as long as it needs. `warmup=` insists on Stan's own warm-up",
    "save_warmup": "it keeps no warm-up draws",
    "sig_figs": "it keeps every digit",
    "refresh": "it paces its progress by the clock",
    "timeout": "it limits the time only of a run that samples parameters",
    "force_one_process_per_chain": "it arranges the processes itself",
    **dict.fromkeys(
        ("save_diagnostics", "save_latent_dynamics", "save_profile"), "it writes no such file"
    ),
}
_USUAL = {"adapt_engaged": True, "metric": "diag_e"}
_BUILDS = "it builds what it needs by itself"


def passed_on(caller: Callable, callee: Callable, given: Mapping[str, Any]) -> dict[str, Any]:
    """Of the keywords that `caller` does not name, those that are `callee`'s own."""
    named = [name for name in inspect.signature(caller).parameters if name not in ("self", "more")]
    own = [
        name
        for name, parameter in inspect.signature(callee).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    ]
    for name in given:
        if name not in own and name not in _UNUSED:
            known = list(dict.fromkeys(named + own))
            raise unknown_keyword(caller.__qualname__, name, known)
    note_ignored({k: _UNUSED[k] for k, v in given.items() if k in _UNUSED and _asks(k, v)})
    return {name: value for name, value in given.items() if name in own}


def merged(mapped: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `fit`, from those that were given under CmdStanPy's names and under ours."""
    options = {name: value for name, value in mapped.items() if value is not None}
    for option, theirs in RENAMED.items():
        if (ours := option.replace("-", "_")) in options and own.get(ours) is not None:
            raise InputError(f"`{theirs}` and `{ours}` set the same thing. Keep one.")
    return options | {name: value for name, value in own.items() if value is not None}


def _asks(name: str, value: Any) -> bool:
    """Whether it differs from CmdStanPy's default."""
    usual = _USUAL.get(name, False)
    return value is not None and not (type(value) is type(usual) and value == usual)


def include_paths(
    stanc_options: Mapping[str, Any] | None, cpp_options: Mapping[str, Any] | None, header: Any
) -> list[Path]:
    """All that aestan takes from the options of a build."""
    stanc, cpp = dict(stanc_options or {}), dict(cpp_options or {})
    if header or any(name.upper() == "USER_HEADER" for name in cpp):
        raise Unsupported(
            "aestan cannot run the external C++ of a `user_header`. Write the functions in Stan, "
            "or use CmdStanPy."
        )
    given = stanc.pop("include-paths", None) or stanc.pop("include_paths", None) or []
    if isinstance(given, str | os.PathLike):
        given = os.fspath(given).split(",")
    paths = [Path(path).expanduser().absolute() for path in given]
    if missing := [path for path in paths if not path.is_dir()]:
        raise InputError(f"The include path {missing[0]} is no folder. Correct `stanc_options`.")
    cpp.pop("STAN_THREADS", None)  # `threads_per_chain` alone does what this allows
    note_ignored(dict.fromkeys([*stanc, *cpp], _BUILDS))
    return paths


def chain_labels(chain_ids: int | Sequence[int] | None, chains: int) -> list[int]:
    first: Any = 1 if chain_ids is None else chain_ids
    labels = [first + at for at in range(chains)] if _is_whole(first) else first
    if np.shape(labels) != (chains,) or not all(_is_whole(n) and n >= 0 for n in labels):
        raise InputError(f"`chain_ids` is {chain_ids!r}. Give the first, or one for each chain.")
    if len(set(labels)) < chains:
        raise InputError(f"`chain_ids` is {chain_ids!r}. Give each chain another.")
    return [int(label) for label in labels]


def one_seed(seed: int | Sequence[int] | None, chain_ids: list[int]) -> int:
    """As in Stan, calls with one seed and other `chain_ids` give independent chains."""
    if seed is None:
        return secrets.randbelow(2**31 - 1)
    given: Any = seed if isinstance(seed, list | tuple | np.ndarray) else [seed]
    seeds = [whole_number("seed", one) for one in given]
    if len(seeds) not in (1, len(chain_ids)):
        raise InputError(f"`seed` has {len(seeds)} values. Give one, or one for each chain.")
    if len(seeds) > 1:
        note("aestan's chains learn together, so the chains' seeds are mixed into one.")
    elif chain_ids == list(range(1, len(chain_ids) + 1)):
        return seeds[0]
    return int(np.random.SeedSequence([*seeds, *chain_ids]).generate_state(1)[0] >> 1)


def cores(parallel_chains: int | None, threads_per_chain: int | None) -> int | None:
    if parallel_chains is None:
        return None
    threads = 1 if threads_per_chain is None else threads_per_chain
    return whole_number("cores", parallel_chains) * whole_number("threads_per_chain", threads)


def time_limit(timeout: Any, chains: int, parallel_chains: int | None) -> float | None:
    """CmdStanPy gives each chain the whole `timeout`, also one that waits its turn. 0 is none."""
    if timeout is None or timeout == 0:
        return None
    if not isinstance(timeout, numbers.Real) or not float(timeout) > 0:
        raise InputError(f"`timeout` is {timeout!r}. Give a number of seconds above 0.")
    return float(timeout) * math.ceil(chains / (parallel_chains or available_cores()))


def initial_values(inits: Any, chains: int) -> Any:
    """CmdStanPy takes an empty mapping for none, and passes over a list's spare entries."""
    if isinstance(inits, list | tuple):
        return [initial_values(one, chains) for one in inits[:chains]]
    return None if isinstance(inits, Mapping) and not inits else inits


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
