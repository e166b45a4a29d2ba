"""A crash of the embedded engine ends its own process, and the caller gets an error."""

import os
import signal

import numpy as np
import psutil
import pytest
from support import finished, loaded, run, start, wait_for

import aestan
from aestan.engines import engine_process
from aestan.engines.embedded import EmbeddedEngine
from aestan.engines.payload import Payload
from aestan.engines.stanli_model import Native
from aestan.inputs.problem import read_program
from aestan.storage import checkpoints

NORMAL = "parameters { vector[3] x; } model { x ~ std_normal(); }"


def current_process():
    with engine_process.borrowed() as process:
        return process.worker.process


@pytest.fixture
def crash_when(monkeypatch):
    """The engine's process gets the signal in the first run for which `is_due` holds."""

    def arrange(is_due, number):
        call, crashed = engine_process.Process.ask, []

        def ask(process, action, *arguments):
            if "sample" in arguments[1:2] and not crashed and is_due():
                crashed.append(True)
                process.worker.process.send_signal(number)
            return call(process, action, *arguments)

        monkeypatch.setattr(engine_process.Process, "ask", ask)
        monkeypatch.setattr(checkpoints, "_FIRST_SECONDS", 0)

    return arrange


@pytest.mark.parametrize(
    ("number", "cause"), [(signal.SIGSEGV, "crashed with SIGSEGV"), (signal.SIGKILL, "was killed")]
)
def test_a_crash_is_an_error_that_names_the_checkpoint(folder, crash_when, number, cause):
    output = folder / "fit.nc"
    crash_when((folder / "fit.nc.partial").exists, number)
    with pytest.raises(aestan.AestanError, match=cause) as caught:
        aestan.fit(NORMAL, seed=1, output=output)
    kept = folder / "fit.nc.partial"
    assert f"saved in {kept}" in str(caught.value)
    resumed, unbroken = aestan.resume(output, model=NORMAL), aestan.fit(NORMAL, seed=1)
    np.testing.assert_array_equal(resumed.stan_variable("x"), unbroken.stan_variable("x"))


def test_a_function_that_calls_itself_without_end_is_an_error(write, folder):
    model = write("""functions { real f(real x) { return x < 1e9 ? f(x) : x; } }
    transformed data { real y = f(1); } parameters { real x; } model { x ~ normal(y, 1); }""")
    with pytest.raises(aestan.InputError, match=r"model\.stan"):
        aestan.fit(model)
    assert run("fit", model, cwd=folder).returncode == 2


def test_a_model_outlives_the_process_that_loaded_it():
    problem, starts = loaded(NORMAL)
    before, process = problem.model.log_density(starts), current_process()
    process.kill()
    process.wait()
    np.testing.assert_array_equal(problem.model.log_density(starts)[1], before[1])


def test_the_process_frees_the_models_that_are_no_longer_used():
    problem, _ = loaded(NORMAL)
    native = Native(problem.program, problem.payload, 1)
    key = id(native)
    with engine_process.borrowed() as process:
        assert key in process._loaded
        del native
        process.ask("version")
        assert key not in process._loaded


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_the_engine_ends_with_the_command(write, folder, stop):
    """The whole group gets Ctrl-C from a terminal, and SIGTERM from a batch system."""
    words = "fit", write(NORMAL), "--draws", 3_000_000, "--thin", 1000
    command = start(*words, cwd=folder, start_new_session=True)
    wait_for((folder / "fit.nc.partial").exists, command)
    children = psutil.Process(command.pid).children()
    (os.kill if stop == signal.SIGKILL else os.killpg)(command.pid, stop)
    assert finished(command).returncode == (-stop if stop == signal.SIGKILL else 130)
    assert children
    wait_for(lambda: all(not c.is_running() or c.status() == "zombie" for c in children))


def test_newtons_method_may_end_after_one_step():
    """With `step_from` inlined, stanli's gradient read a null pointer where R is near 1."""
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
    model = EmbeddedEngine().load(read_program(program), Payload(""), 1)
    gradient = model.log_density(np.array([[1.00001, 0.5, 0.5]]))[1]
    assert gradient[0, 0] == pytest.approx(1 / (1.5 * 1.00001**2))
