"""What a run tells while it goes, on each kind of display, and the time that it reports."""

import io
import os
import pty
import subprocess
import sys
import termios
import time
from contextlib import suppress
from types import SimpleNamespace

import pytest

import aestan
from aestan.common import progress
from aestan.common.displays import Log, Status, Terminal
from aestan.common.progress import Progress
from aestan.common.settings import Settings
from aestan.control import telling

GROUPS = """
parameters { real<lower=0> tau; vector[12] u; }
model { tau ~ lognormal(0, 0.5); u ~ normal(0, tau); }
"""


@pytest.fixture
def clock(monkeypatch):
    """One that moves only when a test moves it. No thread refreshes the display meanwhile."""
    own = SimpleNamespace(now=0.0, process_time=lambda: 0.5)
    own.perf_counter = lambda: own.now
    monkeypatch.setattr(progress, "time", own)
    monkeypatch.setattr(progress, "_TICK", 1e6)
    return own


def test_a_log_is_silent_at_first_and_then_gets_a_line_now_and_then(clock):
    stream = io.StringIO()
    shown = Progress(False, display=Log(stream))
    with shown.stage("pre-sample"):
        progress.tell("Kept it.")
        progress.doing("Trying more")
        shown.refresh()
        assert not stream.getvalue()
        for clock.now in range(1, 7200):
            shown.refresh()
    lines = stream.getvalue().splitlines()
    assert lines[:3] == [" 0:00  Kept it.", " 0:15  Trying more", " 0:30  Trying more"]
    assert 20 < len(lines) < 50
    assert "\r" not in stream.getvalue()


def test_a_compile_is_named_while_it_lasts(clock):
    shown = Progress(True)
    with shown.stage("load"):
        with progress.compiling("model.stan"):
            assert "Compiling" in shown.status().line()
        assert "Loading" in shown.status().line()


def test_the_time_left_comes_from_gradients_and_then_from_draws(clock):
    shown = Progress(True)
    with shown.stage("pre-sample"):
        progress.ran(1000, 2.0)
        progress.expect(60_000)
        assert shown.status().line().endswith("then about 2 min to sample")
    with shown.stage("sample", 4000, 1000) as advance:
        clock.now = 30
        assert shown.status().line().endswith("1000 of 4000 draws, about 90 s left")
        advance(1000)
        clock.now = 40
        assert shown.status().line().endswith("2000 of 4000 draws, about 50 s left")
        clock.now = 400
        assert shown.status().line().endswith("2000 of 4000 draws")


def test_a_trial_tells_its_gain_and_only_chains_that_met_give_a_forecast(clock):
    def trial(effort, rhat=1.0):
        known = {"effort": effort, "rhat": rhat, "is_settled": rhat < 1.2, "window": None}
        return SimpleNamespace(**known, walk=SimpleNamespace(steps=15))

    stream, apart = io.StringIO(), trial(900, rhat=3)
    shown = Progress(False, display=Terminal(stream))
    with shown.stage("pre-sample"):
        progress.ran(1000, 1.0)
        telling.tried("axes", apart, apart, Settings(1), is_kept=True)
        assert not shown.status().main_run
        telling.tried("axes", trial(41.7), trial(125), Settings(1), is_kept=True)
        telling.tried("trained", trial(60), trial(42), Settings(1), is_kept=False)
        assert shown.status().main_run == 60
    text = " ".join(stream.getvalue().split())
    assert "Rescaling and rotating: 42 gradients per effective draw, 3.0 times fewer. Kept." in text
    assert "A neural network: 60 gradients per effective draw, no gain. Dropped." in text
    assert "not met" not in text


def test_the_seconds_add_up_to_the_whole_command(clock):
    progress.start_command()
    clock.now = 2
    shown = Progress(True, {"sample": 10.0, "other": 1.0})
    with shown.stage("sample"):
        clock.now = 3
        with shown.stage("check"):
            clock.now = 7
    clock.now = 9
    assert shown.seconds == {"start": 2.5, "sample": 11, "check": 4, "other": 3}
    assert "start" not in Progress(True).seconds


@pytest.mark.parametrize("width", [25, 60, 79])
def test_a_status_fits_its_terminal(width):
    status = Status(4000, "Trying something with a very long name indeed", main_run=300)
    assert len(status.line(width)) <= width
    assert width < 60 or status.line(width).endswith("5 min to sample")


@pytest.mark.parametrize("kind", [Log, Terminal])
def test_a_closed_stream_does_not_end_a_run(kind, clock):
    stream = io.StringIO()
    shown = Progress(False, display=kind(stream))
    stream.close()
    clock.now = 100
    with shown.stage("load"):
        shown.say("Compiling.")
        clock.now = 101
    assert shown.seconds["load"] == 1


def test_a_terminal_is_told_what_was_tried_and_why_sampling_goes_on(write, folder):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    command = [sys.executable, "-m", "aestan", "fit", write(GROUPS), "--ess", "5000"]
    began, shown = time.perf_counter(), b""
    with subprocess.Popen(
        [*command, "--autoencoder", "pca"],
        cwd=folder,
        env=os.environ | {"TERM": "xterm"},
        stderr=terminal,
        stdout=subprocess.DEVNULL,
    ) as process:
        os.close(terminal)
        with suppress(OSError):  # at the other end's closing
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    text = shown.decode()
    for words in ("Kept.", "0 of 4000 draws", "After 4000 draws the lowest ESS is", "Checking"):
        assert words in text
    assert max(map(len, text.splitlines())) < 80
    seconds = aestan.load(folder / "fit.nc")._record.account.seconds
    assert 0 < seconds["start"] < sum(seconds.values()) < time.perf_counter() - began


def test_a_notebook_keeps_the_lasting_lines_in_one_output():
    nbformat, nbclient = map(pytest.importorskip, ("nbformat", "nbclient"))
    code = """
from aestan.common import displays, progress
displays.Notebook.silence = 0
shown = progress.Progress(False)
for stage in ("pre-sample", "sample"):
    with shown.stage(stage):
        progress.tell(f"<b>{stage}</b> went well.")
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    [output] = nbclient.execute(notebook).cells[0].outputs
    lines = output.data["text/plain"].splitlines()
    assert [line[7:] for line in lines] == [
        "<b>pre-sample</b> went well.",
        "<b>sample</b> went well.",
    ]
