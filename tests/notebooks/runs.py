"""Runs the notebooks, and as a command stores them with their outputs: make notebooks"""

import os
import tempfile
from pathlib import Path

import nbclient
import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager

ROOT = Path(__file__).parents[2]
NAMES = ["why_averaging_stalls", "optax_loop", "many_devices", "linear_probe"]


def path_of(name):
    return ROOT / "notebooks" / f"{name}.ipynb"


def read(name):
    return nbformat.read(path_of(name), as_version=4)


def executed(name):
    # With no folders to search, the only kernel is this interpreter's.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = nbclient.NotebookClient(read(name), km=manager, timeout=600, record_timing=False)
    with tempfile.TemporaryDirectory() as folder:
        environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
        environment |= {"PYTHONPATH": str(ROOT), "IPYTHONDIR": folder}
        return client.execute(cwd=folder, cleanup_kc=True, env=environment)


if __name__ == "__main__":
    for name in NAMES:
        notebook = executed(name)
        notebook.metadata = read(name).metadata
        nbformat.write(notebook, path_of(name))
