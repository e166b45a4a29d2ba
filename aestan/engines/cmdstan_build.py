"""Finding CmdStan, and compiling programs into a cache outside the model's folder."""

import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import platformdirs

from aestan.common import progress
from aestan.common.errors import AestanError, InputError
from aestan.engines.processes import Finished, run_all
from aestan.stan.source import Source

_OLDEST = (2, 37)  # the first with the *_jacobian functions
_EXE = ".exe" if sys.platform == "win32" else ""
# cmdstanpy compiles in a process of its own, so that Ctrl-C can end make and the compiler with it.
_COMPILE = "import sys, cmdstanpy; cmdstanpy.compile_stan_file(sys.argv[1])"
_LOCATE = "import cmdstanpy; print(cmdstanpy.cmdstan_path())"
# What CmdStan's makefiles read. Others, such as STAN_NUM_THREADS, matter only to a running program.
_BUILD_VARIABLE = re.compile(
    r"O|CXX|(CXX|CPP|LD|STANC)FLAGS\w*|LDLIBS\w*"
    r"|STAN_(CPP_OPTIMS|FLAGS|MPI|NO_RANGE_CHECKS|OPENCL|THREADS)"
    r"|TBB_(BIN|CC|CXXFLAGS|CXX_TYPE|INC|INTERFACE_NEW|LIB|LIBRARIES)"
)


class BrokenToolchain(AestanError):
    """CmdStan is there, but cannot make a program that runs."""


@dataclass(frozen=True)
class Installation:
    path: Path
    stan_version: str


def is_configured() -> bool:
    """Whether there is anything where cmdstanpy looks, without the second that it takes to ask."""
    return bool(os.environ.get("CMDSTAN")) or any(Path("~/.cmdstan").expanduser().glob("cmdstan*"))


def find_installation() -> Installation:
    remedy = "Install it with `python -m cmdstanpy.install_cmdstan`, or use --engine embedded."
    folder = os.environ.get("CMDSTAN")
    if not folder and is_configured():
        located = run_all([[sys.executable, "-c", _LOCATE]])[0]
        folder = None if located.status else located.output.strip().splitlines()[-1]
    stanc = Path(folder or "", "bin", f"stanc{_EXE}")
    if not folder or not os.access(stanc, os.X_OK):
        raise InputError(f"CmdStan was not found{f' in {folder}' if folder else ''}. {remedy}")
    version = re.search(r"(\d+)\.(\d+)\.\d+", run_all([[str(stanc), "--version"]])[0].output)
    if not version or (int(version[1]), int(version[2])) < _OLDEST:
        raise InputError(f"The CmdStan in {folder} is older than 2.37. {remedy}")
    return Installation(Path(folder).resolve(), version[0])


def cache_folder() -> Path:
    folder = Path(os.environ.get("AESTAN_CACHE") or platformdirs.user_cache_dir("aestan"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to the cache {folder}: {error.strerror}. "
            "Set AESTAN_CACHE to another folder, or use --engine embedded."
        ) from None
    return folder.resolve()


def executable(
    installation: Installation,
    source: Source,
    flags: dict[str, str],
    say: Callable[[str], None],
    *,
    retries: bool,
) -> Path:
    """From the cache, or else compiled into it, with these variables of make.

    A failure to link shows only after the whole compile. Without `retries`, it is not met twice.
    """
    path = cache_folder() / f"{_key(installation, source, flags)}{_EXE}"
    unlinked = path.with_suffix(".unlinked")
    if not path.exists():
        if unlinked.exists() and not retries:
            raise BrokenToolchain(unlinked.read_text(encoding="utf-8"))
        say(
            f"Compiling {(source.parent or source).name} for CmdStan, which takes a minute or so, "
            "once. --engine embedded starts at once."
        )
        with tempfile.TemporaryDirectory(prefix="build-", dir=path.parent) as scratch:
            (file := Path(scratch, "model.stan")).write_text(source.text, encoding="utf-8")
            command = [sys.executable, "-X", "utf8", "-c", _COMPILE, str(file)]
            with progress.meanwhile("Compiling the program"):
                [result] = run_all([command], environment=flags)
            if result.status:
                error = _failure(source, result.output, result.killed)
                if isinstance(error, BrokenToolchain) and "Linking model" in result.output:
                    (said := Path(scratch, "said")).write_text(str(error), encoding="utf-8")
                    said.replace(unlinked)
                raise error
            # Windows finds a program's libraries beside it, where make has put them.
            for library in Path(scratch).glob("*.dll"):
                with suppress(PermissionError):  # another run is using the same one
                    library.replace(path.with_name(library.name))
            # The name appears only now, whole: a killed build is never taken for a finished one.
            shutil.move(file.with_suffix(_EXE), path)
    _let_windows_find_tbb(installation)
    require_runnable(path)
    return path


def _let_windows_find_tbb(installation: Installation) -> None:
    """As cmdstanpy does. Elsewhere a program knows where its libraries are."""
    tbb = os.environ.get("STAN_TBB") or str(installation.path / "stan/lib/stan_math/lib/tbb")
    if sys.platform == "win32" and tbb not in (folders := os.environ["PATH"].split(os.pathsep)):
        os.environ["PATH"] = os.pathsep.join([tbb, *folders])


@cache
def require_runnable(path: Path) -> None:
    try:
        result = run_all([[str(path), "info"]])[0]
    except OSError as error:
        result = Finished(1, str(error))
    if result.status:
        raise BrokenToolchain(
            f"The compiled program {path} cannot start: {result.output[-300:].strip()}\n"
            "Activate CmdStan's environment, or delete that file, or use --engine embedded."
        )


def _key(installation: Installation, source: Source, own: dict[str, str]) -> str:
    local = installation.path / "make" / "local"
    options = local.read_bytes() if local.is_file() else b""
    flags = sorted(
        item for item in (os.environ | own).items() if _BUILD_VARIABLE.fullmatch(item[0])
    )
    return hashlib.sha256(repr((installation, options, flags, source.text)).encode()).hexdigest()


def _failure(source: Source, output: str, killed: bool) -> AestanError:
    if refusal := re.search(
        r"(?:Syntax|Semantic) error.*?(?=\n\S*make\S*: |\Z)", output, re.DOTALL
    ):
        return InputError(f"{source.relocate(refusal[0])}\nCorrect {source.name}.")
    if killed or re.search(r"Killed|Terminated", output):
        return AestanError(
            f"The compile of {source.name} was killed, perhaps for lack of memory. Nothing of it "
            "was kept. Run the command again, or use --engine embedded."
        )
    return BrokenToolchain(
        f"CmdStan could not compile {source.name}:\n{output[-1500:].strip()}\n"
        "Check make and the C++ compiler (a conda environment must be activated), "
        "or use --engine embedded."
    )
