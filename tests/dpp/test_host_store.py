"""What stays on the host: one decomposition for many penalties, drawn from on every core."""

import gc
import subprocess
import sys
import threading
import weakref

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import jsketch
from jsketch import problems, sketches
from jsketch.dpp import _host
from jsketch.dpp._host import decomposition, store, threads
from jsketch.dpp._host.spectrum import _CHUNK_ENTRIES
from tests import reference
from tests.dpp.test_host_decomposition import exact_kernel, kernel_of, matrices
from tests.precision import assert_close

KEY = jax.random.key(0)
A = np.random.default_rng(0).normal(size=(50, 4))
SEEDS = np.arange(600, dtype=np.uint64)
BUDGET = 10**9


@pytest.mark.parametrize("name", matrices())
def test_a_shared_decomposition_gives_the_exact_kernel_at_every_penalty(name):
    matrix = matrices()[name]
    top = decomposition.reference_l2(matrix, 1.0) * 1e7
    # The largest penalty that a decomposition serves is the furthest from it.
    for l2 in 0.0, 2.0**-50, 3.0, 1e6, 0.99 * top, 0.99e-7 * top, 0.99e7 * top:
        for intercept in False, True:
            spectrum = store.decomposed(matrix, l2, intercept, BUDGET).at(l2)
            expected = exact_kernel(matrix, l2, intercept)
            np.testing.assert_allclose(kernel_of(spectrum), expected, 0, 1e-8, err_msg=f"{l2=}")


def test_one_decomposition_serves_a_vmap_over_l2_and_later_calls(decompositions):
    def estimate(l2):
        problem, sketch = problems.ridge(A, A[:, 0], l2=l2), sketches.surrogate(sketches.uniform(9))
        found = jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=3)
        return found.value, found.effective_dimension

    strengths = np.array([0.01, 1.0, 100.0])
    values, dimensions = jax.vmap(estimate)(strengths)
    assert_close(dimensions, [reference.leverage_scores(A, l2).sum() for l2 in strengths])
    assert_close(estimate(100.0)[0], values[2])
    assert len(decompositions) == 1


def sample(features=A):
    return jsketch.dpp.sample(KEY, features, 5.0, num_samples=2500, method="spectral")


def test_no_draw_depends_on_what_the_store_holds(decompositions, monkeypatch):
    expected, changed = sample(), A.copy()
    changed[-1, -1] += 5
    assert (sample(changed) != expected).any() and len(decompositions) == 2

    monkeypatch.setattr(store, "find", lambda digest: store._entries.clear())
    np.testing.assert_array_equal(sample(), expected)
    assert len(decompositions) > 3


def test_old_decompositions_make_room(decompositions):
    first, second, third = (store.decomposed(A * k, 1.0, False, 7000) for k in (1, 2, 3))
    assert [store.find(entry.digest) for entry in (first, second, third)] == [None, second, third]


def test_an_idle_decomposition_is_freed_with_no_further_call(decompositions, monkeypatch):
    sample()
    (vectors,) = (weakref.ref(entry.spectrum.vectors) for entry in store._entries.values())
    gc.collect()
    assert vectors() is not None

    monkeypatch.setattr(store, "_IDLE_SECONDS", -1)
    with store._lock:
        gc.collect()  # It must neither wait for the lock nor be the last try.
    gc.collect()
    assert vectors() is None and store._next_collection() is None


def test_the_host_draws_a_small_batch_before_it_is_asked(decompositions):
    drawn, has_drawn_ahead, before = [], threading.Event(), threading.enumerate()

    def sampler(spectrum, seeds, width):
        drawn.extend(seeds.tolist())
        if 3 in seeds:
            has_drawn_ahead.set()
        return _host.draw_indices(spectrum, seeds, width)

    entry = store.decomposed(A, 1.0, False, BUDGET)
    entry.draw(sampler, 1.0, 4, SEEDS[:2], SEEDS[2:4])
    assert has_drawn_ahead.wait(60)
    items, _ = entry.draw(sampler, 1.0, 4, SEEDS[2:4], SEEDS[2:4])
    assert threading.enumerate() == before
    np.testing.assert_array_equal(items, _host.draw_indices(entry.at(1.0), SEEDS[2:4], 4)[0])
    assert sorted(drawn) == [0, 1, 2, 3] and not entry.ahead


def test_a_batch_that_is_never_asked_for_leaves_no_thread_waiting(decompositions):
    before = set(threading.enumerate())
    store.decomposed(A, 1.0, False, BUDGET).draw(_host.draw_indices, 1.0, 4, SEEDS[:2], SEEDS[2:4])
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
    assert set(threading.enumerate()) == before


@pytest.mark.parametrize("cores", [1, 3])
def test_every_core_draws_and_their_number_changes_nothing(cores, monkeypatch):
    monkeypatch.setattr(threads, "num_cores", lambda: cores)
    spectrum, together = _host.decompose(A, 1.0, False), threading.Barrier(cores, timeout=60)

    def draw(seeds):
        together.wait()  # Passes only if as many tasks as there are cores run at once.
        return _host.draw_indices(spectrum, seeds, 4)

    with threadpool_limits(1, "blas"):
        found = threads.in_threads(draw, _CHUNK_ENTRIES // 100, SEEDS)
    np.testing.assert_array_equal(found[0], _host.draw_indices(spectrum, SEEDS, 4)[0])


def test_a_failed_piece_raises_and_leaves_no_thread():
    def draw(seeds):
        raise FloatingPointError

    before = threading.enumerate()
    with threadpool_limits(1, "blas"), pytest.raises(FloatingPointError):
        threads.in_threads(draw, _CHUNK_ENTRIES, SEEDS)
    assert threading.enumerate() == before


_LATE_SCRIPT = """
import atexit, threading, numpy
from jsketch.dpp._host import draw_indices, spectrum, store

spectrum._CHUNK_ENTRIES = 9  # Each draw is a task.

def draw():
    seeds = numpy.arange(2, dtype=numpy.uint64)
    entry = store.decomposed(numpy.eye(3), 0.0, False, 10**6)
    for part in seeds, seeds[:1]:
        print(*entry.draw(draw_indices, 0.0, 3, part, seeds[:1])[1])

atexit.register(draw)
threading.Thread(target=lambda: threading.main_thread().join() or draw()).start()
"""


def test_it_still_draws_after_the_main_script_has_ended(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    shown = subprocess.check_output([sys.executable, "-c", _LATE_SCRIPT], text=True, timeout=120)
    assert shown.split() == ["3"] * 6
