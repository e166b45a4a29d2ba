import subprocess
import sys

import nbformat
from nbclient import NotebookClient
from support import ROOT


def example(name, folder, *options):
    command = [sys.executable, "-m", f"examples.{name}", "--output", folder, *options]
    return subprocess.check_output(command, cwd=ROOT, text=True)


def test_digits(folder):
    shown = example("digits", folder)
    assert shown.startswith("Passed")
    assert int(shown.splitlines()[-1].split()[0]) >= 78


def test_gaussian(folder):
    assert "keeps 99." in example("gaussian", folder, "--quick")
    assert (folder / "gaussian.png").stat().st_size


def test_table1(folder):
    rows = [line.split("|") for line in example("table1", folder, "--quick").splitlines()[2:]]
    ratios = {row[2].strip(): float(row[7]) for row in rows}
    assert ratios["paper"] < 0.8 < ratios["default"] < 1.25
    assert (folder / "posteriors-small.png").stat().st_size


def test_the_notebook():
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": ROOT / "examples"}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert sum("image/png" in data for data in shown) == 3
    assert any("Passed" in data.get("text/html", "") for data in shown)
