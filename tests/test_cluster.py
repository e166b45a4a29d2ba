"""A real scheduler and two workers, on loopback."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from support import LINEAR, LOGISTIC, as_json, chains, digits, linear_problem, loaded, run, wait_for

import aestan
from aestan.common.errors import AestanError
from aestan.engines import sharing
from aestan.engines.base import ChainDied
from aestan.engines.cluster_versions import Versions
from aestan.engines.processes import in_background
from aestan.inverse import GaussianPrior, sample

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as stack:

        def dask(name, *arguments):
            home = tmp_path / name  # a folder each, so that nothing is shared on disk
            home.mkdir()
            command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1"]
            command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            environment = os.environ | {"TMPDIR": str(home)}
            process = subprocess.Popen(
                command, cwd=home, env=environment, stderr=subprocess.DEVNULL
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        file = tmp_path / "scheduler.json"
        scheduler = dask("scheduler", "scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_for(lambda: file.exists() and file.read_text().endswith("}"), scheduler)
        address = json.loads(file.read_text())["address"]
        workers = [
            dask(n, "worker", address, "--no-nanny", "--nthreads", "2", "--name", n) for n in "ab"
        ]
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, workers, scheduler


def test_the_command_gives_the_local_draws(cluster, write, folder):
    files = write(LINEAR), write(as_json(linear_problem()[0]), "data.json")
    done = run("fit", *files, "--seed", 1, "--scheduler", cluster[0].scheduler.address, cwd=folder)
    assert done.returncode == 0
    remote, local = aestan.load(folder / "fit.nc"), aestan.fit(*files, seed=1)
    np.testing.assert_array_equal(chains(remote, "beta"), chains(local, "beta"))


def test_slow_probes_run_on_every_worker_and_change_no_draw(cluster, write, monkeypatch):
    client, files = cluster[0], (write(LINEAR), linear_problem()[0])
    monkeypatch.setattr(sharing, "_ROUND_TRIP", -1.0)
    with distributed.get_task_stream(client) as stream:
        remote = aestan.fit(*files, seed=1, scheduler=client)
    assert len({task["worker"] for task in stream.data if "probe" in str(task["key"])}) == 2
    local = aestan.fit(*files, seed=1)
    np.testing.assert_array_equal(chains(remote, "beta"), chains(local, "beta"))


def test_probes_stay_local_while_quick_or_once_the_cluster_fails(write, monkeypatch):
    problem, starts = loaded(write(LINEAR), linear_problem()[0])
    asked = []

    def failing():
        asked.append(True)
        raise ChainDied("no worker")

    model, expected = sharing.SharedModel(problem.model, failing), problem.model.log_density(starts)
    for round_trip, times_asked in ((1e9, 0), (-1.0, 1), (-1.0, 1)):
        monkeypatch.setattr(sharing, "_ROUND_TRIP", round_trip)
        np.testing.assert_array_equal(model.log_density(starts)[1], expected[1])
        assert len(asked) == times_asked


def test_a_killed_worker_changes_nothing(cluster):
    client, workers, _ = cluster

    class DiesAtWork(distributed.WorkerPlugin):
        def setup(self, worker):
            self.is_doomed = worker.name == "a"

        def transition(self, key, start, finish, **_):
            if self.is_doomed and finish == "executing" and "chain" in str(key):
                os._exit(9)

    client.register_plugin(DiesAtWork())
    remote = aestan.fit(LOGISTIC, digits(), seed=1, scheduler=client)
    assert workers[0].wait(timeout=30) == 9
    local = aestan.fit(LOGISTIC, digits(), seed=1)
    np.testing.assert_array_equal(chains(remote, "beta"), chains(local, "beta"))


@pytest.mark.parametrize("lost", ["scheduler", "client"])
def test_losing_the_scheduler_is_a_clear_error(cluster, write, lost):
    client, _, scheduler = cluster
    model = write("parameters { vector[20] x; } model { x ~ std_normal(); }")
    remote = in_background(lambda: aestan.fit(model, seed=1, draws=100_000, scheduler=client))
    wait_for(lambda: "chain" in str(client.processing()) or remote.done())
    scheduler.kill() if lost == "scheduler" else client.close()
    with pytest.raises(AestanError, match="The Dask scheduler has stopped"):
        remote.result(timeout=200)
    client.close()
    with pytest.raises(aestan.InputError, match="client that is open"):
        aestan.fit(model, scheduler=client)


def test_an_address_without_a_scheduler_is_bad_input(write, folder):
    done = run("fit", write(LINEAR), "--scheduler", "nonsense://", cwd=folder)
    assert done.returncode == 2
    assert "No Dask scheduler" in done.stderr


@pytest.mark.filterwarnings("ignore::aestan.AestanWarning")
def test_a_worker_with_other_versions_is_refused_whenever_it_joins(cluster, write, monkeypatch):
    client, options = cluster[0], {"seed": 1, "draws": 20, "cores": 1, "quiet": True}
    model = "parameters { real x; } model { x ~ std_normal(); }"
    prior, short = GaussianPrior(np.zeros(2), np.eye(2)), {"method": "pcn", "warmup": 5}

    def inverse():
        options = {"seed": 1, "draws": 5, "quiet": True, "scheduler": client}
        return sample(prior, lambda u: -u @ u, **short, **options)

    stale = write("Name: stanli\nVersion: 0.0.1", "site/stanli-0.0.1.dist-info/METADATA")
    site = str(stale.parents[1])
    client.run(lambda: sys.path.insert(0, site))
    with pytest.raises(aestan.InputError, match=r"worker at \S+ has stanli 0\.0\.1, but this"):
        aestan.fit(model, scheduler=client, **options)
    assert inverse().posterior["u"].shape[1:] == (5, 2)  # it needs no Stan

    client.run(lambda: setattr(sys.modules["aestan"], "__version__", "0.0.2"))
    with pytest.raises(aestan.InputError, match=r"has aestan 0\.0\.2, but"):
        inverse()
    monkeypatch.setattr(Versions, "require_of_all", lambda *_: None)  # as if they came later
    with pytest.raises(AestanError, match=r"has aestan 0\.0\.2, but"):
        inverse()
    output = stale.parents[2] / "fit.nc"
    with pytest.raises(AestanError, match=r"aestan 0\.0\.2 and stanli 0\.0\.1.*aestan\.resume"):
        aestan.fit(model, scheduler=client, output=output, **options)
    assert aestan.resume(output, cores=1).complete
