"""Imports point one way through the packages, and no modules import each other in a circle."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.support import ROOT

LAYERS = [
    {"arrays", "conventions", "errors", "memory", "shipped", "version"},
    {"spec", "compiled", "sections"},
    {"expressions", "files", "parameters", "randomness", "sparse"},
    {"formulas", "search"},
    {"families"},
    {"terms"},
    {"integrate", "posterior"},
    {"models"},
    {"samplers"},
    {"tuning"},
    {"execution"},
    {"results"},
    {"workflow"},
    {"api_results"},
    {"paper", "api"},
    {"cli"},
    {"__init__", "__main__"},
]
"""A package may import only those above it."""
DEPTH = {package: depth for depth, layer in enumerate(LAYERS) for package in layer}


def imports(folder):
    """For each module, those of the package that it imports anywhere: in a function or for its types too."""
    paths = {".".join(path.relative_to(folder).with_suffix("").parts): path for path in folder.rglob("*.py")}

    def named(node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        return [f"{node.module}.{alias.name}" for alias in node.names] if isinstance(node, ast.ImportFrom) else []

    def module(name):
        parts = name.split(".")[1:]
        stems = (parts[:end] + last for end in range(len(parts), -1, -1) for last in ([], ["__init__"]))
        return next(stem for stem in map(".".join, stems) if stem in paths)

    return {
        own: {
            module(name)
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            for name in named(node)
            if name.partition(".")[0] == folder.name
        }
        - {own}
        for own, path in paths.items()
    }


def wrong_way(graph):
    edges = ((own, other, own.partition(".")[0], other.partition(".")[0]) for own in graph for other in graph[own])
    return sorted((own, other) for own, other, low, high in edges if low != high and DEPTH[high] >= DEPTH[low])


def circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


@pytest.fixture(scope="module")
def graph():
    return imports(ROOT / "bpm_cli")


def test_imports_point_one_way(graph):
    assert wrong_way(graph) == []


def test_no_modules_import_each_other(graph):
    assert circle(graph) == []


def test_a_hidden_import_is_found(tmp_path):
    for name, text in {"files": "def f():\n    from p import models", "models": "from p.files import f"}.items():
        (tmp_path / "p").mkdir(exist_ok=True)
        (tmp_path / "p" / f"{name}.py").write_text(text)
    graph = imports(tmp_path / "p")
    assert wrong_way(graph) == [("files", "models")]
    assert set(circle(graph)) == {"files", "models"}
