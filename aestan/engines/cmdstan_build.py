"""Finding CmdStan, and compiling programs to libraries in a cache outside the model's folder."""

import hashlib
import os
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import platformdirs

from aestan.common import meter, progress
from aestan.common.arrays import cores
from aestan.common.errors import AestanError, InputError
from aestan.engines.processes import run
from aestan.stan.source import Source

_OLDEST = (2, 37)  # the first with the *_jacobian functions
_EXE = ".exe" if sys.platform == "win32" else ""
_SHIM = Path(__file__).with_name("shim")
_LOAD = "import ctypes, sys; ctypes.CDLL(sys.argv[1], winmode=0)"
_LOCATE = "import cmdstanpy; print(cmdstanpy.cmdstan_path())"
# What CmdStan's makefiles read. Others, such as STAN_NUM_THREADS, matter only to a running program.
_BUILD_VARIABLE = re.compile(
    r"O|CXX|(CXX|CPP|LD|STANC)FLAGS\w*|LDLIBS\w*"
    r"|STAN_(CPP_OPTIMS|FLAGS|MPI|NO_RANGE_CHECKS|OPENCL)"
    r"|TBB_(BIN|CC|CXXFLAGS|CXX_TYPE|INC|INTERFACE_NEW|LIB|LIBRARIES)"
)


class BrokenToolchain(InputError):
    """CmdStan is missing, or cannot make a program that runs. The last line is the remedy."""

    @property
    def cause(self) -> str:
        lines = [line.strip() for line in str(self).splitlines()[:-1]]
        return next((line for line in lines if "error" in line.lower()), lines[-1]).rstrip(".")


class CompileKilled(AestanError):
    """Another try may succeed."""

    cause = "its compile was killed, perhaps for lack of memory"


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
        located = run([sys.executable, "-c", _LOCATE])
        folder = None if located.status else located.output.strip().splitlines()[-1]
    stanc = Path(folder or "", "bin", f"stanc{_EXE}")
    if not folder or not os.access(stanc, os.X_OK):
        where = f" in {folder}" if folder else ""
        raise BrokenToolchain(f"CmdStan was not found{where}.\n{remedy}")
    version = re.search(r"(\d+)\.(\d+)\.\d+", run([str(stanc), "--version"]).output)
    if not version or (int(version[1]), int(version[2])) < _OLDEST:
        raise BrokenToolchain(f"The CmdStan in {folder} is older than 2.37.\n{remedy}")
    return Installation(Path(folder).resolve(), version[0])


def cache_folder() -> Path:
    folder = Path(os.environ.get("AESTAN_CACHE") or platformdirs.user_cache_dir("aestan"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise BrokenToolchain(
            f"Cannot write to the cache {folder}: {error.strerror}.\n"
            "Set AESTAN_CACHE to another folder, or use --engine embedded."
        ) from None
    return folder.resolve()


def library(installation: Installation, source: Source, *, retries: bool) -> Path:
    """Return the program's library from the cache, after compiling it if it is not there.

    A failure can take the whole compile to show. Without `retries`, it is not met twice.
    """
    path = cache_folder() / f"{_key(installation, source)}.library"
    failure = path.with_suffix(".failed")
    if not path.exists():
        if failure.exists() and not retries:
            raise BrokenToolchain(failure.read_text(encoding="utf-8"))
        try:
            with progress.compiling(source.name), meter.stopped_clock():
                _build(installation, source, path)
        except BrokenToolchain as error:
            failure.write_text(str(error), encoding="utf-8")
            raise
    _let_windows_find_tbb(installation)
    _require_loadable(path)
    return path


def _build(installation: Installation, source: Source, path: Path) -> None:
    make = os.environ.get("MAKE", "mingw32-make" if sys.platform == "win32" else "make")
    command = [make, "-s", f"-j{cores()}", "-f", "makefile", "-f", str(_SHIM / "shim.mk"), "aestan"]
    shared = path.with_name(f"{_key(installation, Source(''))}.o")  # the same for all programs
    with tempfile.TemporaryDirectory(prefix="build-", dir=path.parent) as scratch:
        Path(scratch, "model.stan").write_text(source.text, encoding="utf-8")
        for file in _SHIM.iterdir():
            shutil.copyfile(file, Path(scratch, file.name))
        with suppress(FileNotFoundError):
            shutil.copyfile(shared, Path(scratch, "shim.o"))
        result = run(command, installation.path, {"AESTAN_BUILD": Path(scratch).as_posix()})
        if result.status:
            raise _failure(source, result.output, result.status < 0)
        # The names appear only now, whole: a killed build is never taken for a finished one.
        Path(scratch, "shim.o").replace(shared)
        Path(scratch, "model.library").replace(path)


def _let_windows_find_tbb(installation: Installation) -> None:
    """As cmdstanpy does. Elsewhere a library knows where its own libraries are."""
    tbb = os.environ.get("STAN_TBB") or str(installation.path / "stan/lib/stan_math/lib/tbb")
    if sys.platform == "win32" and tbb not in (folders := os.environ["PATH"].split(os.pathsep)):
        os.environ["PATH"] = os.pathsep.join([tbb, *folders])


@cache
def _require_loadable(path: Path) -> None:
    if (result := run([sys.executable, "-I", "-S", "-c", _LOAD, str(path)])).status:
        raise BrokenToolchain(
            f"The compiled program {path} cannot be loaded:\n{result.output[-300:].strip()}\n"
            "Activate CmdStan's environment, or delete that file, or use --engine embedded."
        )


def _key(installation: Installation, source: Source) -> str:
    files = [*sorted(_SHIM.iterdir()), installation.path / "make" / "local"]
    contents = [file.read_bytes() for file in files if file.is_file()]
    flags = sorted(item for item in os.environ.items() if _BUILD_VARIABLE.fullmatch(item[0]))
    return hashlib.sha256(repr((installation, contents, flags, source.text)).encode()).hexdigest()


def _failure(source: Source, output: str, killed: bool) -> AestanError:
    if refusal := re.search(
        r"(?:Syntax|Semantic) error.*?(?=\n\S*make\S*: |\Z)", output, re.DOTALL
    ):
        # aestan's own stanc has accepted the program.
        remedy = "Upgrade CmdStan, or use --engine embedded."
        return BrokenToolchain(f"{source.relocate(refusal[0])}\n{remedy}")
    if killed or re.search(r"Killed|Terminated", output):
        return CompileKilled(
            f"The compile of {source.name} was killed, perhaps for lack of memory. Nothing of it "
            "was kept. Run the command again, or use --engine embedded."
        )
    return BrokenToolchain(
        f"CmdStan could not compile {source.name}:\n{output[-1500:].strip()}\n"
        "Check make and the C++ compiler (a conda environment must be activated), "
        "or use --engine embedded."
    )
