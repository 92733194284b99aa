"""The program of several processes, run for real on loopback."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import expit

from experiments import multiprocess
from experiments.harness import processes
from experiments.harness.errors import InputError
from tests import reference
from tests.distributed.support import data
from tests.precision import TOL

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PROGRAM = [sys.executable, "-m", "experiments.multiprocess"]
TIMEOUT = 10
# The program, but killed as it is about to take its second step.
DOOMED = """
import itertools, os, signal, sys, jsketch
from experiments import multiprocess
solve, calls = jsketch.solve, itertools.count()
def doomed(*args, **options):
    if next(calls) == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    return solve(*args, **options)
jsketch.solve = doomed
multiprocess.main(sys.argv[1:])
"""
# Each process has its own number of sparse rows, and only the first stores a column whole.
SPARSE = """
import sys, jax, numpy as np, scipy.sparse, jsketch
from experiments.harness import processes
folder, (address, index) = sys.argv[1], (flag.partition("=")[2] for flag in sys.argv[2:])
processes.join(address, 2, int(index), 60)
features, labels = (np.split(np.load(f"{folder}/{name}.npy"), [70])[int(index)] for name in "ay")
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
matrix = scipy.sparse.csr_array(features)
problem = jsketch.problems.logistic(matrix, labels, l2=1.0, intercept=True, shard_over=mesh)
solution = jsketch.solve(jax.random.key(0), problem, sketch=jsketch.sketches.partition())
np.save(f"{folder}/x{index}.npy", solution.check().x)
"""


def start(command):
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    return subprocess.Popen(command, cwd=ROOT, env=processes.local_environment(), **output)


def finish(process, seconds=300):
    with process:
        try:
            output = process.communicate(timeout=seconds)[0]
        finally:
            process.terminate()
    return process.returncode, output


def files(folder, features, labels):
    np.save(folder / "a.npy", features)
    np.save(folder / "y.npy", labels)
    return [f"--features={folder}/a.npy", f"--labels={folder}/y.npy", f"--out={folder}"]


def test_a_killed_process_ends_the_other_and_leaves_an_iterate(tmp_path):
    features, labels, _ = data(1001)
    flags = [*files(tmp_path, features, labels), "--save-every=1", f"--timeout={TIMEOUT}"]
    saved = tmp_path / "multiprocess.json"

    # With no launcher, nothing but JAX can tell the survivor. The victim is the coordinator.
    joining = [*flags, "--processes=2", f"--coordinator={processes.free_address()}"]
    victim = start([sys.executable, "-c", DOOMED, *joining, "--process-id=0"])
    survivor = start([*PROGRAM, *joining, "--process-id=1"])
    try:
        killed, output = finish(victim)
    finally:
        code, _ = finish(survivor, 2 * TIMEOUT + 10)
    assert killed == -signal.SIGKILL, output
    assert code != 0
    partial = json.loads(saved.read_text())
    assert (partial["format_version"], partial["status"], partial["steps"]) == (1, "MAX_STEPS", 1)
    assert multiprocess.load_iterate(saved, 4).all()


def test_two_processes_resume_to_the_answer_of_one(tmp_path):
    features, labels, _ = data(1001)
    saved = tmp_path / "multiprocess.json"

    def fit(*flags):
        code, output = finish(start([*PROGRAM, *files(tmp_path, features, labels), *flags]))
        assert code == 0, output
        return json.loads(saved.read_text()), output

    one, _ = fit("--processes=1")
    by_vectors, _ = fit("--processes=2", "--partition")
    np.testing.assert_allclose(by_vectors["x"], one["x"], rtol=1e-5)
    saved.write_text(json.dumps(one | {"x": [0.999 * value for value in one["x"]]}))
    two, output = fit("--processes=2", f"--resume={saved}")
    assert "loads rows 0 to 499" in output and "loads rows 500 to 1000" in output
    assert two["status"] == one["status"] == "OK" and 0 < two["steps"] < one["steps"]
    np.testing.assert_allclose(two["x"], one["x"], rtol=1e-6)
    x = np.array(two["x"])
    residuals = expit(features @ x[:-1] + x[-1]) - labels
    assert np.abs([*(residuals @ features + x[:-1]), residuals.sum()]).max() < 1e-4


def test_processes_with_sparse_rows_of_their_own(tmp_path):
    features, labels, _ = data(101, 6)
    features[70:] *= features[70:] > 0.5
    features[:, 3:] *= features[:, 3:] > 0
    files(tmp_path, features, labels)
    assert processes.launch([sys.executable, "-c", SPARSE, str(tmp_path)], 2) == 0
    exact = reference.minimizer("logistic", features, labels, 1.0, intercept=True)
    assert reference.relative_error(np.load(tmp_path / "x1.npy"), exact) < TOL


def test_bad_rows_in_one_process_stop_all_and_keep_the_saved_iterate(tmp_path):
    features, labels, _ = data(100)
    features[-1, 0] = np.nan
    (tmp_path / "multiprocess.json").write_text("earlier")
    code, output = finish(start([*PROGRAM, *files(tmp_path, features, labels)]))
    assert code == 1 and "features must be finite" in output
    assert (tmp_path / "multiprocess.json").read_text() == "earlier"


def test_only_cluster_mode_lets_jax_detect_its_settings(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: calls.append((a, k)))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(multiprocess, "_fit", lambda options: None)
    multiprocess.main(["--cluster"])
    multiprocess.main(["--processes=3", "--coordinator=localhost:1", "--process-id=2"])
    assert calls[0] == ((), {"heartbeat_timeout_seconds": 20})
    assert calls[1][0] == ("localhost:1", 3, 2)
    assert calls[1][1]["cluster_detection_method"] == "deactivate"


def test_made_up_rows_are_the_same_however_they_are_cut():
    whole = multiprocess.made_up_rows(range(9000), 3, 0)
    for part, expected in zip(
        multiprocess.made_up_rows(range(4000, 8200), 3, 0), whole, strict=True
    ):
        np.testing.assert_array_equal(part, expected[4000:8200])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 2, "x": [1, 2]}', "format version 2"),
        ('{"format_version": 1, "x": [1, 2, 3]}', "the 2 finite coefficients"),
        ('{"format_version": 1, "x": [1, null]}', "the 2 finite coefficients"),
        ('{"format_version": 1, "x": [1,', "cannot be read"),
        ("[]", "cannot be read"),
    ],
)
def test_an_unusable_saved_iterate_is_refused(tmp_path, text, message):
    (tmp_path / "saved.json").write_text(text)
    with pytest.raises(InputError, match=message):
        multiprocess.load_iterate(tmp_path / "saved.json", 2)
