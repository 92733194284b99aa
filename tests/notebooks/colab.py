"""Runs the notebooks' install cell where Colab's packages are installed: make test-colab

It downloads them, and so is not among pytest's tests.
"""

import json
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "why_averaging_stalls.ipynb"
COMMON = ["numpy==2.1.3", "scikit-learn==1.6.1", "matplotlib"]
# Colab's JAX, and whether it is good enough.
VERSIONS = {"0.7.2": False, "0.11.1": True}

# Colab has imported NumPy before the first cell, and offers a dialog to upload files.
SESSION = """
import shutil, sys, types
from importlib import metadata
from pathlib import Path
import numpy

def upload():
    name = Path(wheel).name.replace(".whl", " (1).whl")
    return {shutil.copy(wheel, name): b""}

cell, wheel, is_good = sys.argv[1], sys.argv[2], sys.argv[3] == "True"
sys.modules["google.colab"] = types.SimpleNamespace(files=types.SimpleNamespace(upload=upload))
names = "numpy", "scipy", "scikit-learn", "jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda12-pjrt"
before = {name: metadata.version(name) for name in names}
exec(cell, {})
del sys.modules["google.colab"]  # JAX would want more of it.
after = {name: metadata.version(name) for name in names}
print(*(f"{name} {before[name]} → {after[name]}" for name in names), sep="\\n")
assert all(before[name] == after[name] for name in (names if is_good else names[:3]))
assert len({after[name] for name in names[3:]}) == 1, "the plugin is not JAX's own version"

import jax, jsketch, jsketch.sklearn
from jsketch import problems, sketches
jax.config.update("jax_platforms", "cpu")
A = numpy.random.default_rng(0).normal(size=(500, 10))
problem, key = problems.ridge(A, A.sum(axis=1), l2=100.0), jax.random.key(0)
exact = numpy.linalg.solve(A.T @ A + 100 * numpy.eye(10), A.T @ A.sum(axis=1))
sketch = sketches.surrogate(sketches.leverage(20))
estimate = jsketch.sketch_and_solve(key, problem, sketch, num_workers=1000).check()
assert (abs(estimate.value - exact) < 5 * estimate.stderr).all()
numpy.testing.assert_allclose(jsketch.solve(key, problem).check().x, exact, rtol=1e-4)
"""


def main(wheel):
    cell = "".join(json.loads(NOTEBOOK.read_bytes())["cells"][1]["source"])
    for version, is_good in VERSIONS.items():
        print(f"== JAX {version}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            venv.create(folder, with_pip=True)
            python = str(Path(folder, "bin", "python"))
            packages = [*COMMON, f"jax[cuda12-local]=={version}"]
            subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
            arguments = cell, str(Path(wheel).resolve()), str(is_good)
            subprocess.run([python, "-I", "-c", SESSION, *arguments], cwd=folder, check=True)


if __name__ == "__main__":
    main(sys.argv[-1])
