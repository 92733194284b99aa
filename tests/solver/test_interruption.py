"""Ctrl-C stops a fit between its steps, and those pauses change no result."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jsketch
from jsketch import problems
from jsketch._solver import tuning

# Its hundred steps would take many minutes.
_SCRIPT = """
import signal, jax, numpy, jsketch
A = numpy.random.default_rng(0).normal(size=(100, 3))
problem, sketch = jsketch.problems.ridge(A, A[:, 0], l2=1.0), jsketch.sketches.uniform(32)

def fit(num_workers, max_steps):
    options = {"sketch": sketch, "num_workers": num_workers, "max_steps": max_steps}
    jsketch.solve(jax.random.key(0), problem, method="newton_sketch", step_size=1e-4, **options)

fit(1, 1)  # Compiles it.
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.alarm(1)
try:
    fit(600_000, 100)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.slow
def test_a_long_fit_can_be_interrupted():
    assert subprocess.check_output([sys.executable, "-c", _SCRIPT], timeout=90) == b"stopped\n"


@pytest.mark.slow
def test_a_pause_after_every_step_changes_nothing(monkeypatch):
    A = np.random.default_rng(0).normal(size=(200, 5))
    problem = problems.softmax(A, A[:, :3].argmax(axis=1), l2=0.1, intercept=True)
    whole = jsketch.solve(jax.random.key(0), problem, keep_iterates=True).check()
    monkeypatch.setattr(tuning, "SECONDS_BETWEEN_PAUSES", 0)
    paused = jsketch.solve(jax.random.key(0), problem, keep_iterates=True)
    assert whole.num_steps > 3
    jax.tree.map(np.testing.assert_array_equal, paused, whole)
