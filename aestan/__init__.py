"""Faster sampling of high-dimensional Stan models, through an autoencoder.

The names in `__all__`, and those of `aestan.inverse`, are the public interface. Every other module
is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from aestan.common.errors import AestanError, AestanWarning, InputError

if TYPE_CHECKING:
    from aestan.compat.model import CmdStanModel
    from aestan.compat.results import CmdStanGQ, CmdStanMCMC
    from aestan.output.result import Fit
    from aestan.pipeline.comparison import Comparison, compare
    from aestan.pipeline.fitting import fit
    from aestan.pipeline.generation import generate_quantities
    from aestan.pipeline.opening import load
    from aestan.pipeline.resumption import resume

__version__ = "0.1.0"
__all__ = [
    "AestanError",
    "AestanWarning",
    "CmdStanGQ",
    "CmdStanMCMC",
    "CmdStanModel",
    "Comparison",
    "Fit",
    "InputError",
    "compare",
    "fit",
    "generate_quantities",
    "load",
    "resume",
]

# Imported on first use, so that `aestan --help` answers at once.
_HOMES = {
    "CmdStanGQ": "compat.results",
    "CmdStanMCMC": "compat.results",
    "CmdStanModel": "compat.model",
    "Comparison": "pipeline.comparison",
    "compare": "pipeline.comparison",
    "Fit": "output.result",
    "load": "pipeline.opening",
    "fit": "pipeline.fitting",
    "generate_quantities": "pipeline.generation",
    "resume": "pipeline.resumption",
}
# CmdStanPy's own names, which scripts import on the line of `CmdStanModel`.
_LENT = (
    *("cmdstan_path", "cmdstan_version", "set_cmdstan_path", "install_cmdstan"),
    *("disable_logging", "enable_logging", "from_csv", "from_output_files", "write_stan_json"),
    *("compile_stan_file", "format_stan_file", "rebuild_cmdstan", "set_make_env", "show_versions"),
    *("CmdStanLaplace", "CmdStanMLE", "CmdStanPathfinder", "CmdStanVB"),
)


def __getattr__(name: str) -> Any:
    if name in _LENT:
        return getattr(import_module("cmdstanpy"), name)
    if name not in _HOMES:
        raise AttributeError(f"module 'aestan' has no attribute {name!r}")
    return getattr(import_module(f"aestan.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
