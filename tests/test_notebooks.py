"""The notebooks run from top to bottom, and their own assertions hold."""

import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import nbclient
import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
NAMES = ["why_averaging_stalls", "optax_loop", "many_devices"]


def read(name):
    return nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)


def test_they_are_stored_without_outputs_and_start_alike():
    assert {path.stem for path in ROOT.glob("notebooks/*.ipynb")} == set(NAMES)
    for notebook in map(read, NAMES):
        nbformat.validate(notebook)
        assert not any(cell.get("outputs") for cell in notebook.cells)
        assert notebook.cells[0].source == read(NAMES[0]).cells[0].source


def test_none_turns_on_float64_on_a_tpu():
    for notebook in map(read, NAMES):
        source = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
        for line in re.findall(".*enable_x64.*", source):
            on_tpu = mock.Mock(default_backend=lambda: "tpu")
            exec(line, {"jax": on_tpu})
            on_tpu.config.update.assert_called_once_with("jax_enable_x64", False)


def test_the_first_cell_installs_from_its_source_only_if_the_package_is_missing():
    cell = read(NAMES[0]).cells[0].source
    with mock.patch("subprocess.run", return_value=subprocess.CompletedProcess([], 0)) as pip:
        exec(cell, {})
        pip.assert_not_called()
        with mock.patch("importlib.util.find_spec", return_value=None):
            exec(cell.replace('SOURCE = ".."', 'SOURCE = "my.whl"'), {})
            assert pip.call_args.args[0][:5] == [sys.executable, "-m", "pip", "install", "my.whl"]
            pip.return_value = subprocess.CompletedProcess([], 1, stderr="No such folder")
            with pytest.raises(RuntimeError, match=r"(?s)Set SOURCE.*No such folder"):
                exec(cell, {})


@pytest.mark.parametrize("name", NAMES)
def test_it_runs_and_draws_its_pictures(name, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    # With no folders to search, the only kernel is this interpreter's.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = nbclient.NotebookClient(read(name), km=manager, timeout=600)
    notebook = client.execute(cwd=str(tmp_path), cleanup_kc=True)
    for cell in notebook.cells:
        outputs = cell.get("outputs", [])
        assert not [output.text for output in outputs if "Warning:" in output.get("text", "")]
        if cell.source.count("plt.show()") > cell.source.count("    plt.show()"):
            assert any("image/png" in output.get("data", {}) for output in outputs)
