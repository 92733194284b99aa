"""Imports point down the layers of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_core",
    "_matrix",
    "_spectrum",
    "_model",
    "problems",
    "dpp",
    "sketches",
    "_workers",
    "_dimension",
    "_estimators",
    "_solver",
    "optimizers",
    "sklearn",
]


def imported_from_jsketch(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jsketch":
            yield from (f"{node.module}.{alias.name}".split(".")[1:] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_from_above(layer):
    files = [*ROOT.glob(f"jsketch/{layer}.py"), *ROOT.glob(f"jsketch/{layer}/**/*.py")]
    imported = {name[0] for path in files for name in imported_from_jsketch(path)}
    assert files
    assert imported <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_experiments_and_benchmarks_use_the_public_interface():
    files = [*ROOT.glob("experiments/**/*.py"), *ROOT.glob("benchmarks/*.py")]
    names = [name for path in files for name in imported_from_jsketch(path)]
    assert [name for name in names if any(part.startswith("_") for part in name)] == []
