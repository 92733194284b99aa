"""Draws leave no thread behind, and BLAS's thread count as it was, whatever other threads do."""

import subprocess
import sys

import pytest

from jsketch.dpp import _host

pytestmark = pytest.mark.skipif(_host.num_cores() < 2, reason="BLAS would have one thread anyway")

_PRELUDE = """
import threading, jax, numpy, threadpoolctl, jsketch
from jsketch import problems, sketches
from jsketch.dpp._host import indices

jax.config.update("jax_num_cpu_devices", 2)
KEY, A = jax.random.key(0), numpy.random.default_rng(0).normal(size=(200, 30))
blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
counts = lambda: {library["num_threads"] for library in blas.info()}

def sample(features=A, method="spectral"):
    return jsketch.dpp.sample(KEY, features, 1.0, num_samples=600, method=method)

def while_drawing(action, draw=indices.draw_projections):
    indices.draw_projections = lambda *arguments: (action(), draw(*arguments))
"""

_CALLS = """
def estimate(features, base, num_workers=4, **options):
    problem, sketch = problems.ridge(features, features[:, 0], l2=1.0), sketches.surrogate(base)
    return jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=num_workers, **options).value

def spread(features):
    mesh = jax.make_mesh((2,), ("workers",))
    return estimate(features, sketches.uniform(40), 200, batch_size=8, mesh=mesh)

def in_batches(features):
    return jsketch.dpp.sample(KEY, features[:, :3], 1.0, num_samples=3000, method="spectral")

seen = set()
while_drawing(lambda: seen.update(counts()))
for call in {calls}:
    assert numpy.isfinite(call(A)).all()
    assert threading.enumerate() == [threading.main_thread()], threading.enumerate()
    assert counts() == {{2}}
assert 1 in seen
with blas.limit(limits=1):  # The caller's own limit must still be obeyed.
    assert counts() == {{1}}
"""

_RACES = """
expected = numpy.asarray(sample())

def pause():
    is_drawing.set()
    assert may_go_on.wait(60)

while_drawing(pause)
for limit_comes_first in False, True:
    is_drawing, may_go_on, found = threading.Event(), threading.Event(), []
    caller = threading.Thread(target=lambda: found.append(numpy.asarray(sample())))
    if limit_comes_first:
        with blas.limit(limits=1):
            caller.start()
            assert is_drawing.wait(60)
        may_go_on.set()
        caller.join()
    else:
        caller.start()
        assert is_drawing.wait(60)
        with blas.limit(limits=1):
            may_go_on.set()
            caller.join()
    assert counts() == {2}, limit_comes_first
    assert (found[0] == expected).all()
"""


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    return lambda code: subprocess.check_call([sys.executable, "-c", _PRELUDE + code], timeout=300)


@pytest.mark.parametrize(
    "calls",
    [
        "sample, jax.jit(in_batches)",
        pytest.param(
            "jax.jit(spread), lambda A: estimate(A, sketches.gaussian(40)),"
            "lambda A: sample(A[:, :3], 'intermediate')",
            marks=pytest.mark.slow,
        ),
    ],
    ids=["samples", "devices and other samplers"],
)
def test_a_call_restores_blas_and_leaves_no_thread(calls, run):
    run(_CALLS.format(calls=calls))


def test_another_threads_limit_may_overlap_either_end_of_the_draws(run):
    run(_RACES)
