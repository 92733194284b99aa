"""The notebooks run from top to bottom, and their own assertions hold."""

import re
from unittest import mock

import nbformat
import pytest

from tests.notebooks.runs import NAMES, ROOT, executed, path_of, read


def require_pictures_and_no_warning(notebook):
    for cell in notebook.cells:
        outputs = cell.get("outputs", [])
        assert not [output.text for output in outputs if "Warning:" in output.get("text", "")]
        if cell.source.count("plt.show()") > cell.source.count("    plt.show()"):
            assert any("image/png" in output.get("data", {}) for output in outputs)


def test_they_open_on_a_title_and_are_stored_with_pictures_and_no_local_path():
    assert {path.stem for path in ROOT.glob("notebooks/*.ipynb")} == set(NAMES)
    for name in NAMES:
        nbformat.validate(notebook := read(name))
        assert notebook.cells[0].cell_type == "markdown" and notebook.cells[0].source[:2] == "# "
        assert notebook.cells[1].source == read(NAMES[0]).cells[1].source
        require_pictures_and_no_warning(notebook)
        text = re.sub(r'"image/png": "[^"]*"', "", path_of(name).read_text("utf-8"))
        assert not re.findall(r"/(?:home|root|tmp|work|Users|usr|opt)/|site-packages", text)


def test_none_turns_on_float64_on_a_tpu():
    for notebook in map(read, NAMES):
        source = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
        for line in re.findall(".*enable_x64.*", source):
            on_tpu = mock.Mock(default_backend=lambda: "tpu")
            exec(line, {"jax": on_tpu})
            on_tpu.config.update.assert_called_once_with("jax_enable_x64", False)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_it_runs_and_draws_its_pictures(name):
    require_pictures_and_no_warning(executed(name))
