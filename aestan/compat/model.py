"""`CmdStanModel`: CmdStanPy's class, sampling by aestan."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import cmdstanpy

from aestan.common.errors import AestanError, InputError
from aestan.common.settings import Settings, whole_number
from aestan.common.warning import warn
from aestan.compat import arguments, given
from aestan.compat.files import Folder, made
from aestan.compat.messages import TimedOut, Unsupported, as_cmdstanpy, note, say_if_unusable
from aestan.compat.results import CmdStanGQ, CmdStanMCMC
from aestan.inputs.data import DataSource
from aestan.inputs.problem import read_program
from aestan.output.result import Fit
from aestan.output.stan_csv import pooling_warnings
from aestan.pipeline.fitting import fit
from aestan.pipeline.fixed import with_fixed_parameters
from aestan.pipeline.generation import generate_quantities
from aestan.pipeline.time_limit import NoDrawsInTime
from aestan.stan.source import read_source
from aestan.stan.syntax import Type

_TIME = "%Y%m%d%H%M%S"
_APPROXIMATION = "For the posterior, `sample` needs no such start. Otherwise use"

# ArviZ's `dtypes=model` asks for the class. Nothing of it is used.
_Base: Any = cmdstanpy.CmdStanModel


def _lacking(method: str, advice: str = "Use") -> Any:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise Unsupported(
            f"aestan has no `{method}`. {advice} `cmdstanpy.CmdStanModel(stan_file=...).{method}`, "
            "which needs CmdStan."
        )

    return refuse


class CmdStanModel(_Base):
    """A Stan program, as it is now: later edits to its files do not count. Nothing is compiled.

    Of the options for a build only `stanc_options["include-paths"]` has a meaning.
    """

    exe_file = None

    optimize, log_prob, diagnose = map(_lacking, ("optimize", "log_prob", "diagnose"))
    pathfinder = _lacking("pathfinder", _APPROXIMATION)
    variational = _lacking("variational", _APPROXIMATION)
    laplace_sample = _lacking("laplace_sample", _APPROXIMATION)

    def __init__(
        self,
        stan_file: str | os.PathLike[str] | None = None,
        exe_file: str | os.PathLike[str] | None = None,
        force_compile: bool = False,
        stanc_options: Mapping[str, Any] | None = None,
        cpp_options: Mapping[str, Any] | None = None,
        user_header: str | os.PathLike[str] | None = None,
        *,
        multithreading: bool = False,
        stanc_optimizations: bool = False,
        model_name: str | None = None,
        compile: bool | str | None = None,
    ) -> None:
        if stan_file is None:
            raise InputError("aestan needs the program, and no executable. Give `stan_file`.")
        if exe_file is not None:
            note("aestan ignores `exe_file`, and samples `stan_file`.")
        # As in CmdStanPy, a link's includes are found beside the file that it points to.
        self._path = Path(os.path.realpath(Path(stan_file).expanduser()))
        self._name = model_name or Path(stan_file).stem
        self._includes: list[Path] = []
        self.compile(stanc_options=stanc_options, cpp_options=cpp_options, user_header=user_header)

    @property
    def name(self) -> str:
        return self._name

    @property
    def stan_file(self) -> str:
        return str(self._path)

    def code(self) -> str:
        """With its includes written out."""
        return self._source.text

    def compile(
        self,
        force: bool = False,
        stanc_options: Mapping[str, Any] | None = None,
        cpp_options: Mapping[str, Any] | None = None,
        user_header: str | os.PathLike[str] | None = None,
        override_options: bool = False,
    ) -> None:
        """Read the program again, and check its syntax."""
        paths = arguments.include_paths(stanc_options, cpp_options, user_header)
        self._includes = paths if override_options else self._includes + paths
        self._source = read_program(read_source(self._path, self._includes)).source

    def format(self, *_: Any, **__: Any) -> NoReturn:
        raise Unsupported("aestan has no `format`. Use `cmdstanpy.format_stan_file`.")

    def exe_info(self) -> dict[str, str]:
        note("`exe_info` is empty, since the model has no executable of its own.")
        return {}

    def src_info(self) -> dict[str, Any]:
        """The variables of each block, and the included files."""
        program = read_program(self._source)
        blocks = ("data", "parameters", "transformed parameters", "generated quantities")
        info: dict[str, Any] = {
            block.replace("data", "inputs"): {
                found.name: _described(found.type) for found in program.declarations(block)
            }
            for block in blocks
        }
        files = dict.fromkeys(file for file, _ in self._source.origins)
        return info | {"included_files": [file for file in files if file != self._source.name]}

    def sample(
        self,
        data: DataSource = None,
        *,
        chains: int | None = None,
        parallel_chains: int | None = None,
        threads_per_chain: int | None = None,
        seed: int | Sequence[int] | None = None,
        chain_ids: int | Sequence[int] | None = None,
        inits: Any = None,
        iter_sampling: int | None = None,
        thin: int | None = None,
        max_treedepth: int | None = None,
        adapt_delta: float | None = None,
        fixed_param: bool = False,
        output_dir: Folder | None = None,
        show_progress: bool = True,
        show_console: bool = False,
        time_fmt: str = _TIME,
        timeout: float | None = None,
        **more: Any,
    ) -> CmdStanMCMC:
        """`aestan.fit`, under CmdStanPy's names. It takes the keywords of both.

        Those for Stan's warm-up, such as `iter_warmup`, are ignored with one note. At `timeout`
        it raises a TimeoutError, as CmdStanPy does, whereas `max_time` returns the draws so far.
        """
        with as_cmdstanpy():
            if fixed_param:  # which cannot stop early, so the timeout gets a note
                more["timeout"], timeout = timeout, None
            own = arguments.passed_on(self.sample, fit, more)
            if timeout and own.get("max_time") is not None:
                raise InputError("`timeout` and `max_time` set the same thing. Keep one.")
            count = whole_number("chains", Settings.chains if chains is None else chains)
            labels = arguments.chain_labels(chain_ids, count)
            mapped = {
                "chains": count,
                "threads_per_chain": threads_per_chain,
                "cores": arguments.cores(parallel_chains, threads_per_chain),
                "seed": arguments.one_seed(seed, labels),
                "inits": arguments.initial_values(inits, count),
                "draws": iter_sampling,
                "thin": thin,
                "max_depth": max_treedepth,
                "adapt_delta": adapt_delta,
                "max_time": arguments.time_limit(timeout, count, parallel_chains),
                "quiet": not (show_progress or show_console),
            }
            options = arguments.merged(mapped, own)
            folder, stem = output_dir and made(output_dir), self._stem(time_fmt)
            if threads_per_chain:  # CmdStanPy documents this, and scripts read it back
                os.environ["STAN_NUM_THREADS"] = str(threads_per_chain)
            if seed is not None:
                for message in pooling_warnings(read_program(self._source), labels):
                    warn(message)
            run: Callable[..., Fit] = with_fixed_parameters if fixed_param else fit
            try:
                drawn = run(self._for_fit(), data, **options)
            except NoDrawsInTime as error:
                if timeout:
                    raise TimedOut(str(error).replace("`max_time`", "`timeout`")) from None
                raise
            result = CmdStanMCMC(drawn, self._name, labels, stem)
            self._deliver(result, folder, show_console)
            if timeout and drawn._record.is_cut_short:
                raise _timed_out(result)
            return result

    def generate_quantities(
        self,
        data: DataSource = None,
        previous_fit: Any = None,
        *,
        seed: int | None = None,
        gq_output_dir: Folder | None = None,
        show_console: bool = False,
        time_fmt: str = _TIME,
        mcmc_sample: Any = None,
        **more: Any,
    ) -> CmdStanGQ:
        """This program's generated quantities, at the draws of `previous_fit`.

        That is a result of `sample`, ours or CmdStanPy's, or a list of its CSV files.
        """
        with as_cmdstanpy():
            options = arguments.passed_on(self.generate_quantities, generate_quantities, more)
            program = read_program(self._source)
            if not program.declarations("generated quantities"):
                raise InputError(f"{self._path} has no generated quantities. Add that block.")
            folder, stem = gq_output_dir and made(gq_output_dir), self._stem(time_fmt)
            previous = mcmc_sample if previous_fit is None else previous_fit
            if previous is None:
                raise InputError("Give `previous_fit`: the result of `sample`, or its CSV files.")
            if isinstance(previous, list | tuple):
                previous = given.read_sample(previous)
            elif isinstance(previous, Fit):
                labels = arguments.chain_labels(None, previous._record.settings.chains)
                previous = CmdStanMCMC(previous, self._name, labels, stem)
            if isinstance(previous, CmdStanMCMC):
                earlier = previous.aestan
            else:
                earlier = given.from_cmdstanpy(previous, program)
            # Without a seed each call draws anew, where aestan's own would repeat the fit's.
            seed = arguments.one_seed(seed, list(previous.chain_ids))
            options = {"seed": seed, "quiet": True, **options}
            drawn = generate_quantities(earlier, self._for_fit(), data, **options)
            result = CmdStanGQ(drawn, self._name, stem, previous)
            self._deliver(result, folder, show_console)
            return result

    def __repr__(self) -> str:
        return f"CmdStanModel(stan_file={self.stan_file!r}), sampled by aestan"

    def _for_fit(self) -> Any:
        """The path, so that the fit can name it, if that still gives the same program."""
        try:
            return self._path if read_source(self._path) == self._source else self._source
        except InputError:
            return self._source

    def _stem(self, time_fmt: str) -> str:
        stem = f"{self._name}-{time.strftime(time_fmt)}"
        if Path(stem).name != stem:
            raise InputError(f"{stem!r} cannot name a file. Change `time_fmt` or `model_name`.")
        return stem

    def _deliver(self, result: CmdStanMCMC | CmdStanGQ, folder: Any, show_console: bool) -> None:
        say_if_unusable(result.aestan, self._name)
        if show_console:
            print(*result.aestan._record.account.printed, result, sep="\n")
        if folder:
            try:
                result.save_csvfiles(folder)
            except AestanError as error:  # raising would lose the draws
                warn(f"{error} Save the draws elsewhere, with `save_csvfiles`.")


def _timed_out(result: CmdStanMCMC) -> TimedOut:
    error = TimedOut(
        "Sampling timed out. The draws so far are this error's `fit`, and `aestan.resume` goes on "
        "from them. Raise `timeout`, or give `max_time` instead to have them returned."
    )
    error.fit = result
    return error


def _described(kind: Type) -> dict[str, Any]:
    base = "complex" if kind.is_complex else "int" if kind.base == "int" else "real"
    members = [_described(member) for member in kind.members]
    return {"type": members or base, "dimensions": len(kind.shape)}
