"""Imports point down the layers of docs/architecture.md, and enter a package by its front door."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NAMED_BY_PICKLES = ROOT / "jsketch/_solver/training/carry.py"
LAYERS = [
    "_runtime",
    "_linalg",
    "problems",
    "dpp",
    "sketches",
    "_workers",
    "estimators",
    "_inverse",
    "_clients",
    "_leverage",
    "_solver",
    "optimizers",
    "sklearn",
]


def imported_from_jsketch(source):
    """For each imported name, its path below `jsketch`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import would escape these checks"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = [f"{prefix}{alias.name}".split(".") for alias in node.names]
            yield from (path[1:] for path in paths if path[0] == "jsketch" and path[1:])


def sources(layer):
    files = [*ROOT.glob(f"jsketch/{layer}.py"), *ROOT.glob(f"jsketch/{layer}/**/*.py")]
    assert files
    return [path.read_bytes() for path in files if path != NAMED_BY_PICKLES]


def offered_by(package):
    source = (ROOT / "jsketch" / package / "__init__.py").read_bytes()
    return {path[-1] for path in imported_from_jsketch(source) if not path[-1].startswith("_")}


def trespasses(layer, source):
    """Imports from another package of anything that its `__init__.py` does not offer."""
    return [
        ".".join(path)
        for path in imported_from_jsketch(source)
        if path[0] != layer and path[1:] and (ROOT / "jsketch" / path[0]).is_dir()
        if len(path) > 2 or path[1] not in offered_by(path[0])
    ]


def test_every_part_of_the_library_has_a_layer():
    parts = {path.relative_to(ROOT / "jsketch").parts[0] for path in ROOT.glob("jsketch/**/*.py")}
    assert {part.removesuffix(".py") for part in parts} == {*LAYERS, "__init__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_from_above(layer):
    imported = {path[0] for source in sources(layer) for path in imported_from_jsketch(source)}
    assert imported <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("layer", [*LAYERS, "__init__"])
def test_no_layer_imports_another_packages_private_modules(layer):
    assert [name for source in sources(layer) for name in trespasses(layer, source)] == []


@pytest.mark.parametrize(
    "line",
    [
        "from jsketch.sketches._base import Sampler",
        "from jsketch.dpp import _host",
        "from jsketch._workers import schedule",
        "import jsketch._linalg.matrices.rows",
    ],
)
def test_the_check_notices_a_trespass(line):
    assert trespasses("_solver", line)


def test_experiments_and_benchmarks_use_the_public_interface():
    files = [*ROOT.glob("experiments/**/*.py"), *ROOT.glob("benchmarks/**/*.py")]
    names = [name for path in files for name in imported_from_jsketch(path.read_bytes())]
    assert [name for name in names if any(part.startswith("_") for part in name)] == []
