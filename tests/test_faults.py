"""Each test causes the real fault."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
from support import chains, finished, matches, run, start, wait_for

import aestan
from aestan import InputError
from aestan.storage import checkpoints
from aestan.storage.netcdf import read_record

# Each gradient is slow, so that a run lasts some seconds and can be hit in the middle.
SLOW = """
data { real centre; }
transformed data { vector[6000] grid = linspaced_vector(6000, 0, 1); }
parameters { vector[3] x; }
model { x ~ normal(centre, 2); target += 1e-12 * sum(sin(grid * x[1])); }
generated quantities { real noise = normal_rng(0, 1); }
"""
QUICK = "parameters { vector[40] x; } model { x ~ std_normal(); }"


@pytest.fixture
def slow(write, folder):
    files = write(SLOW), write('{"centre": 5}', "data.json")
    return ["fit", *files, "--seed", 1, "--output", folder / "fit.nc"]


def mid_sampling(process, folder):
    def has_draws():
        with suppress(InputError):
            if read_record(folder / "fit.nc.partial").state.pending:
                return True
            # On a fast machine the run could end before the next checkpoint is due.
            workers = psutil.Process(process.pid).children()
            for worker in workers:
                worker.suspend()
            time.sleep(checkpoints._SECONDS)
            for worker in workers:
                worker.resume()
            time.sleep(1)
        return False

    wait_for(has_draws, process)


def descendant(process, word):
    def find():
        with suppress(psutil.Error):
            children = psutil.Process(process.pid).children(recursive=True)
            return next((c for c in children if word in " ".join(c.cmdline())), None)

    return wait_for(find, process)


def processes_in(folder):
    found = psutil.process_iter(["cmdline"])
    return [p for p in found if str(folder) in " ".join(p.info["cmdline"] or [])]


def test_ctrl_c_saves_the_draws_so_far_and_leaves_no_process(slow, folder, engine, tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    environment = os.environ | {"TMPDIR": str(scratch)}
    process = start(*slow, "--draws", 10**6, "--engine", engine, env=environment)
    mid_sampling(process, folder)
    process.send_signal(signal.SIGINT)
    done = finished(process)
    assert done.returncode == 130
    assert "aestan resume" in done.stderr
    assert not processes_in(tmp_path)
    assert not list(scratch.iterdir())
    fit = aestan.load(folder / "fit.nc")
    assert not fit.complete
    so_far = chains(fit, "x")
    resumed = aestan.resume(folder / "fit.nc", draws=so_far.shape[1] + 500)
    np.testing.assert_array_equal(chains(resumed, "x")[:, : so_far.shape[1]], so_far)
    assert resumed.ok
    assert matches(chains(resumed, "x"), 5, 2)


def test_ctrl_c_does_not_replace_an_earlier_fit(slow, folder, write):
    write("earlier", "fit.nc")
    process = start(*slow, "--draws", 10**6)
    mid_sampling(process, folder)
    process.send_signal(signal.SIGINT)
    assert "fit.nc.partial" in finished(process).stdout
    assert (folder / "fit.nc").read_text() == "earlier"
    assert chains(aestan.load(folder / "fit.nc.partial"), "x").size


@pytest.mark.parametrize("method", ["full", "latent"])
def test_a_killed_run_resumes_to_the_draws_of_an_unbroken_one(slow, folder, method):
    options = ("--draws", 3000, "--method", method)
    process = start(*slow, *options)
    mid_sampling(process, folder)
    process.kill()
    finished(process)
    looked = run("summary", folder / "fit.nc")
    assert looked.stdout.startswith("INCOMPLETE")
    assert "aestan resume" in looked.stderr
    assert run("resume", folder / "fit.nc").returncode == 0
    resumed = chains(aestan.load(folder / "fit.nc"), "x")
    assert matches(resumed, 5, 2)
    assert not (folder / "fit.nc.partial").exists()
    unbroken = aestan.fit(*slow[1:3], seed=1, draws=3000, method=method)
    np.testing.assert_array_equal(resumed, chains(unbroken, "x"))


def test_a_killed_compiled_program_is_named_and_resumes(slow, folder, cmdstan):
    process = start(*slow, "--draws", 10**6, "--engine", "cmdstan")
    mid_sampling(process, folder)
    descendant(process, "compiled_main").kill()
    done = finished(process)
    assert done.returncode == 1
    assert "compiled program's process was killed" in done.stderr
    file = folder / "fit.nc"
    fit = aestan.resume(file, draws=aestan.load(file)._record.drawn + 500)
    assert matches(chains(fit, "x"), 5, 2)


def test_a_chain_that_dies_for_good_says_why_and_keeps_the_rest(write, folder, cmdstan):
    model = write("""parameters { real x; }
    model { x ~ std_normal(); if (x > 0.5 && x < 0.500003) fatal_error("the rare case"); }""")
    done = run("fit", model, "--seed", 1, "--draws", 10**6, cwd=folder)
    assert done.returncode == 1
    assert "the rare case" in done.stderr
    assert chains(aestan.load(folder / "fit.nc"), "x").size


def test_an_improper_posterior_kills_its_chains_with_a_message(write, folder):
    done = run("fit", write("parameters { real x; }"), "--seed", 1, cwd=folder)
    assert done.returncode == 1
    assert "improper" in done.stderr


def test_a_killed_compile_is_reported_and_never_reused(write, folder, cmdstan, tmp_path):
    options = {"cwd": folder, "env": os.environ | {"AESTAN_CACHE": str(tmp_path / "cache")}}
    process = start("fit", write(QUICK), "--engine", "cmdstan", **options)
    descendant(process, "cc1plus").kill()
    done = finished(process)
    assert done.returncode == 1
    assert "was killed" in done.stderr
    assert not processes_in(tmp_path)
    assert not list((tmp_path / "cache").iterdir())


@pytest.fixture
def mount():
    mounted = []

    def mount(*arguments):
        if subprocess.run(["mount", *arguments], capture_output=True).returncode:
            pytest.skip("mounting a file system needs root on Linux")
        mounted.append(arguments[-1])

    yield mount
    for path in mounted:
        subprocess.run(["umount", path], check=True)


def test_a_full_disk_keeps_the_old_file_and_rescues_the_draws(write, tmp_path, mount):
    small = tmp_path / "small"
    small.mkdir()
    mount("-t", "tmpfs", "-o", "size=200k", "tmpfs", small)
    (small / "fit.nc").write_text("earlier")
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    done = run("fit", write(QUICK), "--output", small / "fit.nc", env=environment)
    assert done.returncode == 1
    assert "No space left" in done.stderr
    assert (small / "fit.nc").read_text() == "earlier"
    (rescued,) = tmp_path.glob("aestan-*.nc")
    assert str(rescued) in done.stderr
    assert aestan.load(rescued).ok


def test_a_write_that_fails_everywhere_keeps_the_old_file(write, folder):
    old = write("earlier", "fit.nc")
    limited = ["sh", "-c", 'ulimit -f 200 && exec "$@"', "sh", sys.executable, "-m", "aestan"]
    command = [*limited, "fit", write(QUICK), "--output", old]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert "earlier file there is unchanged" in done.stderr
    assert old.read_text() == "earlier"
    assert not list(folder.glob(".aestan-*"))


def test_a_read_only_model_folder(write, folder, tmp_path, engine, mount):
    model = write(QUICK)
    if os.geteuid():
        folder.chmod(0o555)
    else:
        mount("--bind", "-o", "ro", folder, folder)
    assert run("fit", model, "--engine", engine, cwd=tmp_path).returncode == 0
    refused = run("fit", model, "--engine", engine, cwd=folder)
    assert refused.returncode == 2
    assert "--output" in refused.stderr


def test_two_fits_at_once_in_one_folder(slow, write, folder):
    first = start(*slow, "--draws", 10**6)
    mid_sampling(first, folder)
    same_file = run(*slow)
    others = [start("fit", write(QUICK, f"{n}.stan"), "--quiet", cwd=folder) for n in "ab"]
    statuses = [finished(other).returncode for other in others]
    first.terminate()
    assert (same_file.returncode, statuses, finished(first).returncode) == (2, [0, 0], 130)
    assert "Another aestan" in same_file.stderr
    sizes = [chains(aestan.load(folder / f"fit{n}.nc"), "x").shape[2] for n in ("", "-2", "-3")]
    assert sizes == [3, 40, 40]
