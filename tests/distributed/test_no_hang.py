"""Callbacks and batched factorizations must not exhaust a small thread pool.

A hang cannot be interrupted from inside, so this file runs itself as a script with a time limit.
"""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jsketch
from jsketch import problems, sketches
from jsketch._linalg import ops


@pytest.mark.slow
def test_two_calls_a_vmap_over_keys_and_large_callbacks_finish():
    run = subprocess.run([sys.executable, __file__], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert run.stdout.split() == ["small", "large"]


def check(num_rows, call):
    random = np.random.default_rng(0)
    features, targets = random.normal(size=(num_rows, 13)), random.normal(size=num_rows)
    exact = np.linalg.solve(features.T @ features + np.eye(13), targets @ features)
    for value, stderr in jax.jit(call)(problems.ridge(features, targets, l2=1.0)):
        assert np.all(np.abs(np.asarray(value) - exact) < 6 * np.asarray(stderr))


def two_calls(problem, **options):
    """The second is under vmap."""

    def estimate(key):
        sketch = sketches.surrogate(sketches.leverage(20), method="spectral")
        found = jsketch.sketch_and_solve(key, problem, sketch, **options)
        return found.value, found.stderr

    keys = jax.random.split(jax.random.key(0), 3)
    return estimate(keys[0]), jax.vmap(estimate)(keys[1:])


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    jax.config.update("jax_num_cpu_devices", 8)
    # The largest batches that take no loop, many at once.
    solves = jax.jit(lambda parts: [jax.vmap(ops.invert_upper)(part) for part in parts])
    batch = np.tile(np.eye(16), (min(int(ops._MOST_BATCHED_WORK) // 16**3, 500), 1, 1))
    for _ in range(100):
        assert np.array_equal(solves([batch] * 12)[-1], batch)
    check(500, lambda problem: two_calls(problem, num_workers=2000))
    print("small")
    # Each of the 8 devices sends 21 MB to the host with each batch.
    mesh = jax.make_mesh((8,), ("workers",))
    check(200_000, lambda problem: two_calls(problem, num_workers=2000, mesh=mesh))
    print("large")
