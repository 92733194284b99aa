"""The manual's examples run, and its tables and links match the project."""

import doctest
import re
from pathlib import Path

import pytest

import jsketch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NNX = "from flax import nnx"


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def label(page):
    """`-k flax` selects the pages whose examples need Flax."""
    return page.name + "-flax" * any(NNX in example for example in examples(page))


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=label)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    # nnx uses JAX's private names, so a new JAX can stop it from loading. It goes last, to skip.
    for example in sorted(examples(page), key=lambda example: NNX in example):
        if NNX in example:
            pytest.importorskip("flax.nnx", exc_type=ImportError)
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.parametrize(
    "name",
    [
        "problems._builders",
        "_clients",
        "_leverage",
        "_inverse.api",
        "estimators",
        "_solver.api",
        "sketches._custom",
        pytest.param("_solver.paths.api", marks=pytest.mark.slow),
        pytest.param("optimizers._transformations", marks=pytest.mark.slow),
    ],
)
def test_docstring_examples(name):
    result = doctest.testmod(__import__(f"jsketch.{name}", fromlist=["_"]))
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text("utf-8")
    links = [page.parent / link for link in re.findall(r"\]\((?!https?:)([^)#]+)", text)]
    named = [ROOT / path for path in re.findall(r"`((?:jsketch|tests)/[\w/.]+)`", text)]
    assert [path for path in links + named if not path.exists()] == []


def test_every_status_and_public_name_is_documented():
    statuses = (ROOT / "docs" / "statuses.md").read_text("utf-8")
    assert [status for status in jsketch.Status if f"`{status.name}`" not in statuses] == []
    interface = (ROOT / "docs" / "interface.md").read_text("utf-8")
    names = jsketch.__all__ + jsketch.problems.__all__ + jsketch.sketches.__all__
    assert [name for name in names if name not in interface] == []
