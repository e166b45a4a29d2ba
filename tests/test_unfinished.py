"""A run that is stopped while it learns, and a look at one that is still going."""

import shutil

import numpy as np
import pytest
from support import ROOT, as_json, chains, run

import aestan
from aestan.common import journal
from aestan.engines.embedded import EmbeddedModel
from aestan.storage import checkpoints

SCHOOLS = ROOT / "examples" / "schools.stan"
DATA = {"J": 8, "y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}
OPTIONS = {"seed": 1, "draws": 300, "autoencoder": "pca"}

pytestmark = pytest.mark.filterwarnings("ignore::aestan.AestanWarning")


@pytest.fixture
def stan_runs(monkeypatch):
    """The runs of Stan so far. `before` has what to do ahead of a run, by its number."""
    sample = EmbeddedModel.sample

    class Runs(list):
        before: dict

    def counted(model, starts, inv_metric, nuts):
        runs.before.pop(len(runs), lambda: None)()
        runs.append(nuts)
        return sample(model, starts, inv_metric, nuts)

    runs = Runs()
    runs.before = {}
    monkeypatch.setattr(EmbeddedModel, "sample", counted)
    for name in ("_FIRST_SECONDS", "_SECONDS", "_LONGEST_SECONDS"):
        monkeypatch.setattr(checkpoints, name, 0)
    return runs


def interrupt():
    raise KeyboardInterrupt


def test_learning_goes_on_where_it_was_stopped_or_killed(folder, tmp_path, stan_runs):
    unbroken = chains(aestan.fit(SCHOOLS, DATA, **OPTIONS), "tau")
    whole, done = len(stan_runs), 4
    killed, torn = tmp_path / "killed", tmp_path / "torn"

    def copy_and_interrupt():
        for copy in (killed, torn):  # a kill leaves the files as they are now
            shutil.copytree(folder, copy)
        interrupt()

    stan_runs.before[whole + done] = copy_and_interrupt
    with pytest.raises(KeyboardInterrupt, match=r"saved in .*fit\.nc\.partial"):
        aestan.fit(SCHOOLS, DATA, output=folder / "fit.nc", **OPTIONS)
    with pytest.raises(aestan.InputError, match="no draws yet"):
        aestan.load(folder / "fit.nc")
    content = bytearray((torn / "fit.nc.journal").read_bytes())
    content[200] ^= 1  # in the first answer
    (torn / "fit.nc.journal").write_bytes(content)
    for place, spared in ((folder, done), (killed, done), (torn, 0)):
        stan_runs.clear()
        resumed = aestan.resume(place / "fit.nc", data=DATA)
        np.testing.assert_array_equal(chains(resumed, "tau"), unbroken)
        assert len(stan_runs) == whole - spared
        assert [path.name for path in place.iterdir()] == ["fit.nc"]


def test_a_journal_keeps_in_step_past_failures_and_forgets_what_differs(folder, monkeypatch):
    monkeypatch.setattr(journal, "_MOST_BYTES", 2000)
    computed = []

    def asked(subject, sizes):
        def compute():
            computed.append(size)
            return [np.ones(size)]  # which fails for a negative size

        computed.clear()
        with journal.Journal(folder / "journal", lambda: None).opened(subject):
            for size in sizes:
                if size < 0:
                    with pytest.raises(ValueError, match="negative"):
                        journal.recalled([size], compute, bulky=True)
                else:
                    assert journal.recalled([size], compute, bulky=True)[0].sum() == size
        return computed

    assert asked("one", [1, -1, 1000, 2, 3]) == [1, -1, 1000, 2, 3]
    assert asked("one", [1, -1, 1000, 2, 3]) == [-1, 1000]
    assert asked("one", [1, 4, 2]) == [4, 2]
    assert asked("another", [1, 4]) == [1, 4]


def test_a_running_fit_shows_its_draws_so_far(write, folder, tmp_path, monkeypatch):
    keep, running = checkpoints.Checkpoints.keep, tmp_path / "running"

    def copied(self, record, *salvage):
        keep(self, record, *salvage)
        if record.state.pending and not running.exists():
            self.write()
            shutil.copytree(folder, running)

    monkeypatch.setattr(checkpoints.Checkpoints, "keep", copied)
    model = write("data { real m; } parameters { real<lower=0> x; } model { x ~ lognormal(m, 1); }")
    whole = aestan.fit(model, {"m": 2}, output=folder / "fit.nc", **OPTIONS)
    model.write_text("edited meanwhile")
    before = (running / "fit.nc.partial").read_bytes()
    with pytest.raises(aestan.InputError, match=r"draws per chain waiting.*as `data`"):
        aestan.load(running / "fit.nc")
    so_far = aestan.load(running / "fit.nc", {"m": 2})
    count = chains(so_far, "x").shape[1]
    assert 0 < count < 300
    assert not so_far.complete
    assert not so_far.ok
    np.testing.assert_array_equal(chains(so_far, "x"), chains(whole, "x")[:, :count])
    done = run("summary", running / "fit.nc", "--data", write(as_json({"m": 2}), "data.json"))
    assert done.returncode == 3
    assert done.stdout.startswith(f"INCOMPLETE: {count} of 300 draws per chain.")
    assert (running / "fit.nc.partial").read_bytes() == before
