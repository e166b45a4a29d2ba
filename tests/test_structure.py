"""Imports run one way, from later folders to earlier ones."""

import ast
from graphlib import TopologicalSorter

from support import ROOT

ORDER = "common stan diagnostics engines inputs layers autoencoder sampling learning storage output"
ORDER = [*ORDER.split(), "inverse", "control", "pipeline", "compat", "cli"]


def imports():
    """For each module in a folder, those of ours that it imports, wherever it does."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("aestan/*/**/*.py")
    }
    return {
        module: {
            whole if (whole := f"{node.module}.{alias.name}") in files else node.module
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        & files.keys()
        for module, path in files.items()
    }


def test_no_folder_imports_a_later_one():
    def place(module):
        return ORDER.index(module.split(".")[1])

    assert not [(a, b) for a, used in imports().items() for b in used if place(b) > place(a)]


def test_there_is_no_circle():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph) > 50
