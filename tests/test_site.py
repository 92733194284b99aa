"""The site builds strictly, holds every public name, and needs no other host."""

import dataclasses
import html
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path
from typing import get_type_hints

import pytest

import jsketch

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.slow
MODULES = ["", ".problems", ".sketches", ".dpp", ".optimizers", ".sklearn"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert process.returncode == 0, process.stderr
    return folder


@pytest.fixture(scope="module")
def reference(site):
    """The HTML under each heading of the reference, down to the next one that is not a member's."""
    sections = {}
    for page in site.glob("reference/*.html"):
        article = re.search("<article.*</article>", page.read_text("utf-8"), re.DOTALL)[0]
        for section in re.split("(?=<h[123])", article)[1:]:
            sections[headings(section)[0]] = section
    return sections


def headings(text):
    found = re.findall(r"<h\d.*?</h\d>", text, re.DOTALL)
    return [html.unescape(re.sub("<[^>]*>", "", heading)).strip("¶ \n") for heading in found]


@pytest.mark.parametrize("suffix", MODULES)
def test_every_public_name_is_in_the_reference(reference, suffix):
    module = importlib.import_module("jsketch" + suffix)
    for name in module.__all__:
        assert f"{module.__name__}.{name}" in reference
        member = getattr(module, name)
        assert inspect.ismodule(member) or member.__doc__


@pytest.mark.parametrize(
    "result",
    [
        jsketch.Estimate,
        jsketch.Solution,
        get_type_hints(jsketch.Solution)["history"],
        get_type_hints(jsketch.inverse_hessian)["return"],
        get_type_hints(jsketch.sketches.uniform(1).draw)["return"],
    ],
)
def test_a_result_lists_its_fields(reference, result):
    section = reference.get(result.__name__) or reference[f"jsketch.{result.__name__}"]
    fields = [field.name for field in dataclasses.fields(result) if field.name[0] != "_"]
    assert set(fields) <= set(re.findall(r"<b><code>(?:<[^>]*>)*(\w+)", section))


def test_no_heading_of_the_reference_is_private(reference):
    found = headings("".join(reference.values()))
    assert [heading for heading in found if re.search(r"(^|\.)_(?!_matmul__)", heading)] == []


def test_all_that_a_page_loads_is_in_the_site(site):
    for page in site.rglob("*.html"):
        pattern = r'<(?:img|script|link|iframe)\b[^>]*?\b(?:src|href)="([^"]*)"'
        for address in re.findall(pattern, page.read_text("utf-8")):
            # The page for a missing address links from the root.
            path = site / address[1:] if address.startswith("/") else page.parent / address
            assert path.is_file(), (page.name, address)
