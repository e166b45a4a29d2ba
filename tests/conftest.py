import os
from pathlib import Path

import pytest
import shifting
from hypothesis import settings

from aestan.common.errors import InputError
from aestan.control import turns
from aestan.engines.cmdstan_build import find_installation

shifting.install()
settings.register_profile("seeded", derandomize=not shifting.SHIFT, deadline=None, database=None)
settings.load_profile("seeded")

# With CmdStan configured, `auto` would compile whatever the embedded engine lacks. So only the
# tests that ask for the `cmdstan` fixture see it.
try:
    CMDSTAN = os.environ.get("AESTAN_TEST_CMDSTAN") or str(find_installation().path)
    os.environ["AESTAN_TEST_CMDSTAN"] = CMDSTAN
except InputError:
    CMDSTAN = None
os.environ.pop("CMDSTAN", None)
if CMDSTAN and any(Path("~/.cmdstan").expanduser().glob("cmdstan*")):
    os.environ["CMDSTAN"] = os.devnull


def pytest_collection_modifyitems(items):
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        if "cmdstan" in item.fixturenames or parameters.get("engine") == "cmdstan":
            item.add_marker("compiled")


@pytest.fixture
def cmdstan(monkeypatch):
    if CMDSTAN is None:
        pytest.skip("CmdStan 2.37 or later is not installed")
    monkeypatch.setenv("CMDSTAN", CMDSTAN)


@pytest.fixture(params=["embedded", "cmdstan"])
def engine(request):
    if request.param == "cmdstan":
        request.getfixturevalue("cmdstan")
    return request.param


@pytest.fixture
def only_learners(monkeypatch):
    """For tests of one learner, which another would forestall."""

    def keep(*names):
        for name in ("DURING_BURN_IN", "AFTER_BURN_IN"):
            chosen = tuple(one for one in getattr(turns, name) if one.name in names)
            monkeypatch.setattr(turns, name, chosen)

    return keep


@pytest.fixture
def unprobed(only_learners):
    """For tests of what is learned from draws, where curvature would whiten at once."""
    only_learners("axes")


@pytest.fixture
def folder(tmp_path):
    path = tmp_path / "my données"
    path.mkdir()
    return path


@pytest.fixture
def write(folder):
    def write(content, name="model.stan"):
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
