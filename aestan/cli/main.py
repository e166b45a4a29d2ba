"""The entry point: it turns every ending into a message and an exit status."""

import os
import signal
import sys
import traceback
import warnings
from contextlib import suppress
from typing import NoReturn

import click

from aestan.cli.commands import BAD_INPUT, DONE, FAILED, INTERRUPTED, cli
from aestan.common.errors import AestanError, AestanWarning, InputError
from aestan.common.progress import start_command
from aestan.common.wording import wording


def main() -> NoReturn:
    # Before NumPy loads: idle BLAS threads spin on the cores that the chains need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    if not os.environ.get("AESTAN_DEBUG"):
        warnings.simplefilter("ignore")  # ours are printed with the summary
    warnings.simplefilter("ignore", AestanWarning)
    start_command()
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    wording.set(None)
    _leave(_status())


def _status() -> int:
    try:
        return int(cli.main(prog_name="aestan", standalone_mode=False) or DONE)
    except click.ClickException as error:
        error.show()
        return BAD_INPUT
    except (KeyboardInterrupt, click.Abort) as stop:
        notes = getattr(stop.__cause__ or stop, "__notes__", [])
        return _told(" ".join(["Interrupted.", *notes]), INTERRUPTED)
    except AestanError as error:
        return _told(f"Error: {error}", BAD_INPUT if isinstance(error, InputError) else FAILED)
    except MemoryError:
        return _told("Error: out of memory. Ask for fewer --draws or --chains.", FAILED)
    except OSError as error:
        return _told(f"Error: {error}", FAILED)
    except Exception as error:
        if os.environ.get("AESTAN_DEBUG"):
            traceback.print_exc()
        return _told(
            f"Error: aestan failed unexpectedly ({error!r}). "
            "Run it again with AESTAN_DEBUG=1, and report what it prints.",
            FAILED,
        )


def _told(message: str, status: int) -> int:
    click.echo(message, err=True)
    return status


def _leave(status: int) -> NoReturn:
    """Skip the interpreter's teardown, which races with native threads that are still stopping."""
    import atexit

    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    atexit._run_exitfuncs()
    os._exit(status)
