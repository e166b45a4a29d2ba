"""The command outlives a crash in native code, and passes on every other ending."""

import os
import signal
import subprocess
import sys

import pytest
from support import finished

from aestan.storage.netcdf import read_record

# A fit whose engine is handed a wild pointer once there is a checkpoint: a real segmentation fault.
CRASHING = """
import os
from aestan.cli import commands, main

def crashing(*arguments, fit=commands.fit.callback, **options):
    from aestan.engines.stanli_handle import Handle
    from aestan.storage import checkpoints

    def sample(self, *arguments, sound=Handle.sample):
        if os.path.exists("fit.nc.partial"):
            self._model = 8
        return sound(self, *arguments)

    checkpoints._FIRST_SECONDS, Handle.sample = 0, sample
    return fit(*arguments, **options)

commands.fit.callback = crashing
main.main()
"""
# A command that takes its time over a stop, as one that saves draws does.
WAITING = """
import os, time
from aestan.cli import commands, main

@commands.cli.command()
def wait():
    try:
        print(os.getpid(), flush=True)
        time.sleep(600)
    except KeyboardInterrupt:
        print("stopping", flush=True)
        input()
        print("saved")
        raise

main.main()
"""


def command(code, *arguments, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    words = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(words, text=True, start_new_session=True, **pipes, **options)


@pytest.fixture
def waiting():
    process = command(WAITING, "wait")
    yield process, int(process.stdout.readline())
    process.kill()


def test_a_crash_in_the_engine_is_explained_and_keeps_the_checkpoint(write, folder):
    model = write("parameters { vector[3] x; } model { x ~ std_normal(); }")
    done = finished(command(CRASHING, "fit", model, "--cores", 1, cwd=folder))
    assert done.returncode == 1
    checkpoint = folder.resolve() / "fit.nc.partial"
    for words in ("embedded engine", "SIGSEGV", f"is in {checkpoint}", "--engine cmdstan"):
        assert words in done.stderr
    assert 'File "' not in done.stderr
    assert read_record(checkpoint).state.has_begun


def test_a_crash_elsewhere_is_not_blamed_on_the_engine(waiting):
    process, worker = waiting
    os.kill(worker, signal.SIGABRT)
    done = finished(process)
    assert done.returncode == 1
    assert "aestan crashed with SIGABRT" in done.stderr
    assert "no checkpoint" in done.stderr


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("whom", ["command", "worker", "both"])
def test_one_stop_interrupts_once(waiting, whom, stop):
    process, worker = waiting
    os.kill(process.pid if whom == "command" else worker, stop)
    assert process.stdout.readline() == "stopping\n"
    if whom == "both":  # a terminal's Ctrl-C, with its second copy at the worst moment
        os.kill(worker, signal.SIGUSR1)
    print(file=process.stdin, flush=True)
    done = finished(process)
    assert (done.returncode, done.stdout) == (130, "saved\n")


@pytest.mark.parametrize("whom", ["command", "worker"])
def test_a_kill_of_either_process_ends_both(waiting, whom):
    process, worker = waiting
    os.kill(process.pid if whom == "command" else worker, signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    process.communicate(timeout=300)  # the pipes stay open for as long as the worker lives


def test_newtons_method_may_end_after_one_step():
    """With `step_from` inlined, stanli's gradient read a null pointer where R is near 1."""
    code = """if True:
        import sys, numpy as np
        from aestan.engines.embedded import EmbeddedEngine, Payload, Program, Source
        model = EmbeddedEngine().load(Program(Source(sys.argv[1])), Payload(""), 1)
        print(model.log_density(np.array([[1.00001, 0.5, 0.5]]))[1][0, 0])
    """
    program = """
        functions {
          real step_from(real r, real R, vector p) {
            int n = num_elements(p);
            vector[n] days = linspaced_vector(n, 1, n);
            vector[n] terms = p .* exp(-r * days);
            return (R * sum(terms) - 1) / (R * dot_product(days, terms));
          }
          real growth(real R, vector p) {
            real r = 0, change = 1;
            while (abs(change) > 1e-3) { change = step_from(r, R, p); r += change; }
            return r;
          }
        }
        parameters { real R; vector[2] p; }
        model { target += growth(R, p); }
    """
    done = finished(command(code, program))
    assert done.returncode == 0
    assert float(done.stdout) == pytest.approx(1 / (1.5 * 1.00001**2))
