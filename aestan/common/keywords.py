"""What to write here for a keyword of CmdStanPy, CmdStan, RStan, PyStan or PyMC."""

import difflib
import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import ParamSpec

from aestan.common.arrays import Result
from aestan.common.errors import InputError
from aestan.common.wording import rewords_errors

_Arguments = ParamSpec("_Arguments")

_SYNONYMS = {
    "adapt_delta": "delta target_accept",
    "chains": "num_chains n_chains",
    "cores": "parallel_chains n_jobs num_threads",
    "draws": "iter_sampling num_samples num_draws n_draws iter",
    "fit": "previous_fit mcmc_sample fitted_params",
    "inits": "init initvals init_r init_radius",
    "like": "inv_metric metric_file",
    "max_depth": "max_treedepth max_tree_depth maxdepth",
    "max_time": "timeout time_limit",
    "model": "stan_file file model_code program_code",
    "output": "output_dir gq_output_dir output_file sample_file",
    "quiet": "show_progress show_console progressbar progress_bar refresh verbose",
    "seed": "random_seed",
    "thin": "num_thin",
    "vars": "pars var_names variables",
    "warmup": "iter_warmup num_warmup tune",
}
_HINTS = {
    "draws": "for the draws per chain after warm-up",
    "like": "for an earlier fit whose tuning to reuse",
    "output": "for the name of one netCDF file",
    "quiet": "which is True to hide the progress",
    "warmup": "or leave it out, and aestan warms up as long as it needs",
}
TUNING = (
    *("step_size", "stepsize", "stepsize_jitter", "metric", "inv_metric", "adapt_engaged"),
    *("adapt_init_phase", "adapt_metric_window", "adapt_step_size"),
    *("init_buffer", "term_buffer", "window"),
)
_ADVICE = dict.fromkeys(TUNING, "Leave it out: aestan tunes the sampler itself.") | {
    "control": "Give `adapt_delta` and `max_depth` as keywords of their own.",
    "fixed_param": "Leave it out: a program without parameters needs no option.",
    "save_warmup": "Leave it out: aestan keeps no warm-up draws.",
}


class UnknownKeyword(InputError, TypeError):
    """A TypeError too, as Python's own would be."""


def unknown_keyword(function: str, keyword: str, known: Collection[str]) -> UnknownKeyword:
    meant = [own for own, others in _SYNONYMS.items() if keyword in others.split() and own in known]
    if meant:
        hint = f", {_HINTS[meant[0]]}" if meant[0] in _HINTS else ""
        remedy = f"Use `{meant[0]}`{hint}."
    elif keyword in _ADVICE:
        remedy = _ADVICE[keyword]
    elif close := difflib.get_close_matches(keyword, known, 1, cutoff=0.75):
        remedy = f"Did you mean `{close[0]}`?"
    else:
        remedy = f"It takes {', '.join(known)}."
    return UnknownKeyword(f"{function} has no keyword `{keyword}`. {remedy}")


def names_right_keyword(function: Callable[_Arguments, Result]) -> Callable[_Arguments, Result]:
    """For a public function. Its errors name its own keywords, also in place of an unknown one."""
    known = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Result:
        for keyword in keywords:
            if keyword not in known:
                raise unknown_keyword(f"aestan.{function.__name__}", keyword, known)
        return function(*arguments, **keywords)

    return rewords_errors()(checked)
