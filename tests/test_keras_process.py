"""Keras's process: what it spares the user's process, and how it starts and ends."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from aestan.autoencoder import keras_backend, keras_models
from aestan.autoencoder.network import Training
from aestan.autoencoder.reconstruction import fit_reconstruction
from aestan.common.errors import AestanError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")

SAMPLES = np.random.default_rng(0).normal(size=(200, 6)).cumsum(axis=1)
HUNG = 300  # seconds, so that a deadlock fails its test and lets the others run

POOL = """
import multiprocessing, sys
import aestan

def run(seed):
    fit = aestan.fit(sys.argv[1], latent=2, seed=seed, draws=200, engine="embedded", quiet=True)
    return fit.stan_variable("x").tobytes()

first = run(1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    same, other = pool.map(run, [1, 2])
print(first == same == run(1), first != other, not {"jax", "keras"} & set(sys.modules))
"""
CHAIN = """
parameters { vector[6] x; }
model { x[1] ~ std_normal(); x[2:6] ~ normal(0.5 * x[1:5], 1); }
"""
ORPHAN = """
import os, sys
from aestan.autoencoder import keras_backend

keras_backend.import_in_background()
if os.fork():
    print(keras_backend._worker.process.pid, flush=True)
sys.stdin.read()
"""


@contextmanager
def script(code, *arguments):
    """In a process group of its own, so that nothing it starts outlives the test."""
    command, pipe = [sys.executable, "-c", code, *map(str, arguments)], subprocess.PIPE
    options = {"stdin": pipe, "stdout": pipe, "text": True, "cwd": Path(__file__).parents[1]}
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture
def fresh():
    """The process reads the environment as it starts."""
    keras_backend._stop()
    yield
    keras_backend._stop()


def trained(seed=1):
    return fit_reconstruction(SAMPLES, 2, kind="tanh", seed=seed).decode.weights


def started():
    keras_backend.import_in_background()
    return keras_backend._worker.process


def test_a_pool_after_a_fit_with_keras_gives_the_same_draws(write):
    with script(POOL, write(CHAIN)) as process:
        assert process.communicate(timeout=HUNG)[0].split() == ["True"] * 3


def test_threads_share_one_process_and_get_their_own_answers():
    process = started()
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(trained, range(3)))
    np.testing.assert_array_equal(together, [trained(seed) for seed in range(3)])
    assert not np.array_equal(together[0], together[1])
    assert started() is process


def test_the_numpy_backend_and_any_state_of_the_cache_give_the_same_weights(
    fresh, monkeypatch, folder, write
):
    def anew(backend, cache):
        keras_backend._stop()
        monkeypatch.setenv("KERAS_BACKEND", backend)
        monkeypatch.setenv("AESTAN_CACHE", str(cache))
        return trained()

    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    compiled = anew("jax", folder)
    assert any((folder / "jax").glob("*train_step*"))
    np.testing.assert_array_equal(anew("numpy", folder), compiled)
    np.testing.assert_array_equal(anew("jax", write("", "a file") / "cache"), compiled)


def test_a_backend_that_does_not_start_is_named(fresh, monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "abacus")
    with pytest.raises(AestanError, match=r"^Keras failed: .*abacus.*KERAS_BACKEND=jax"):
        trained()


def test_a_killed_process_is_reported_and_replaced(fresh, folder):
    threading.Timer(0.2, started().kill).start()
    with pytest.raises(AestanError, match="ended by signal 9"):
        trained()
    keras_models.save(fit_reconstruction(SAMPLES, 2, kind="pca", seed=1), folder / "model.keras")
    assert (folder / "model.keras").stat().st_size


def test_ctrl_c_during_a_call_ends_the_process(fresh):
    process = started()
    process.send_signal(signal.SIGSTOP)  # so that no answer comes first
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        trained()
    signal.signal(signal.SIGINT, previous)
    assert process.poll() == -signal.SIGKILL


def test_the_process_dies_with_its_parent_though_a_forked_child_lives():
    with script(ORPHAN) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
        deadline = time.monotonic() + HUNG
        with suppress(psutil.NoSuchProcess):
            while worker.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline
                time.sleep(0.05)


def test_training_has_improved_only_if_an_epoch_beat_the_start():
    assert Training([1, 1], [2, 3, 1.9]).improved
    assert not Training([1, 1, 1], [2, 3, 2, np.nan]).improved


def test_the_users_keras_settings_change_nothing(fresh, monkeypatch, folder, write):
    usual = trained()
    keras_backend._stop()
    write('{"floatx": "float16", "epsilon": 0.5, "nnx_enabled": true}', "keras.json")
    monkeypatch.setenv("KERAS_HOME", str(folder))
    monkeypatch.setenv("KERAS_X64_MODE", "nonsense")
    np.testing.assert_array_equal(trained(), usual)
    keras_models.save(fit_reconstruction(SAMPLES, 2, kind="pca", seed=1), folder / "model.keras")
    with zipfile.ZipFile(folder / "model.keras") as saved:
        assert set(re.findall(rb"float\d+", saved.read("config.json"))) == {b"float32"}
