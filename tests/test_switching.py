"""`auto` starts on the embedded engine, and compiles only where that is of use."""

import numpy as np
import pytest
from support import chains, loaded, matches, told
from test_prices import BRANCHING, LOOP
from test_referee import FILLED, filled_problem

import aestan
from aestan.common.settings import Settings
from aestan.engines import embedded
from aestan.engines.cmdstan_build import BrokenToolchain, _require_loadable
from aestan.engines.prices import Prices
from aestan.engines.stanli_model import Native
from aestan.pipeline import switching
from aestan.storage.record import State

NORMAL = """
parameters { real a; } model { a ~ std_normal(); }
generated quantities { real noise = normal_rng(a, 1); }"""
PARTLY_LACKING = """
parameters { real a; } model { a ~ std_normal(); }
generated quantities { real largest = max(singular_values([[a, 0], [0, 0]])); }"""


def series(length):
    return {"N": length, "y": np.sin(np.arange(length))}


@pytest.fixture
def broken_make(write, cmdstan, monkeypatch, tmp_path):
    """Returns the file that gains a line for each compile."""
    make = write(f"#!/bin/sh\necho >>{tmp_path / 'tries'}; echo 'error: no linker'; exit 2", "make")
    make.chmod(0o755)
    monkeypatch.setenv("AESTAN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("MAKE", str(make))
    return tmp_path / "tries"


def test_a_quick_fit_compiles_nothing(broken_make):
    fit = aestan.fit(NORMAL, seed=1)
    assert "since its gradients would not repay a compile" in told(fit)
    assert not broken_make.exists()


def test_a_failed_build_is_explained_and_not_tried_again(broken_make):
    first, second = (aestan.fit(PARTLY_LACKING, seed=1) for _ in range(2))
    assert "cannot be used (error: no linker)" in told(first)
    assert "has no largest" in first.warnings[0]
    assert first._record.account.notes == second._record.account.notes
    assert len(broken_make.read_text()) == 1
    with pytest.raises(BrokenToolchain, match="no linker"):
        aestan.fit(PARTLY_LACKING, engine="cmdstan")
    assert len(broken_make.read_text()) == 2


def test_auto_goes_on_if_its_compile_is_killed(broken_make, write):
    write("#!/bin/sh\nkill -9 $$", "make")
    assert "its compile was killed" in told(aestan.fit(PARTLY_LACKING, seed=1))
    assert not list(broken_make.with_name("cache").iterdir())


def test_a_library_that_cannot_be_loaded_is_not_blamed_on_the_data(write):
    with pytest.raises(BrokenToolchain, match="cannot be loaded"):
        _require_loadable(write("", "program.library"))


def test_a_compile_that_repays_is_made_and_the_cache_changes_no_draw(
    cmdstan, monkeypatch, tmp_path
):
    monkeypatch.setenv("AESTAN_CACHE", str(tmp_path))
    monkeypatch.setattr(switching, "COMPILE_SECONDS", 1e-6)
    monkeypatch.setattr(Native, "prices", Prices(gradient=1e-5, compiled=1e-6))
    first, second = (aestan.fit(NORMAL, seed=1) for _ in range(2))
    assert "CmdStan (Stan" in told(first) and "times quicker than the embedded" in told(first)
    assert "compile" in first._record.account.seconds
    assert "compile" not in second._record.account.seconds
    assert first.ok and matches(chains(first, "a"), 0, 1)
    np.testing.assert_array_equal(chains(first, "noise"), chains(second, "noise"))
    longer = aestan.resume(first, draws=1500)
    np.testing.assert_array_equal(chains(longer, "a")[:, :1000], chains(first, "a"))

    # A long main run repays the compile where the learning would not have.
    monkeypatch.setattr(switching, "_LEARNING_GRADIENTS", 0)
    monkeypatch.setattr(switching, "_FEWEST_STEPS", 0)
    late = aestan.fit(NORMAL, seed=1)
    assert late._record.account.engine == "cmdstan" and matches(chains(late, "a"), 0, 1)

    # The outputs alone, with the random numbers of the embedded engine.
    alone = aestan.fit(NORMAL, seed=1, engine="embedded")
    monkeypatch.setattr(switching, "for_gradients", lambda problem, *_: problem)
    monkeypatch.setattr(switching, "COMPILE_SECONDS", 0.0)
    mixed = aestan.fit(NORMAL, seed=1)
    assert "CmdStan computed the model's variables" in told(mixed)
    np.testing.assert_allclose(chains(mixed, "noise"), chains(alone, "noise"), rtol=1e-12)


def test_outputs_that_the_embedded_engine_lacks_come_from_cmdstan(cmdstan):
    fit = aestan.fit(PARTLY_LACKING, seed=1)
    assert fit._record.account.engine == "embedded" and not fit.warnings
    np.testing.assert_allclose(chains(fit, "largest"), np.abs(chains(fit, "a")))


def test_a_density_that_fails_its_referee_goes_to_cmdstan(cmdstan):
    data, mean, sd = filled_problem()
    fit = aestan.fit(FILLED, data, seed=1)
    assert "since the embedded engine's density failed its check" in told(fit)
    assert matches(chains(fit, "a"), mean, sd)


@pytest.mark.parametrize(("length", "is_told"), [(5, False), (30_000, True)])
def test_without_cmdstan_a_long_fit_says_how_to_install_it(length, is_told, monkeypatch):
    said, problem = [], loaded(LOOP % BRANCHING, series(length))[0]
    monkeypatch.setattr(switching.progress, "say", said.append)
    assert switching.for_gradients(problem, Settings(1), State(np.zeros((4, 1)))) is problem
    assert any("install_cmdstan" in line for line in said) == is_told


def test_a_dear_program_takes_stanlis_quicker_way_with_loops(monkeypatch):
    tuned = loaded(LOOP % BRANCHING, series(30_000))[0]
    monkeypatch.setattr(embedded, "_DEAR", np.inf)
    usual = loaded(LOOP % BRANCHING, series(30_000))[0]
    assert (tuned.engine.switches, usual.engine.switches) == (("STRUCTURED_LOOPS=0",), ())
    points = np.array([[0.3], [-0.4]])
    for found, expected in zip(
        *(one.model.log_density(points) for one in (tuned, usual)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9)
