"""What a call outside `jit` compiles, and how long that is kept."""

import functools
import gc
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jsketch
from jsketch import problems, sketches
from jsketch._runtime import compilation, control
from tests import reference
from tests.precision import EPS, both_types, by_type

KEY = jax.random.key(0)
A = np.random.default_rng(0).normal(size=(1000, 12))
Y = A.sum(axis=1)
ROOT, MAPS = Path(__file__).parents[1], Path("/proc/self/maps")


def ridge(n=500, d=10, l2=100.0):
    return problems.ridge(A[:n, :d], Y[:n], l2=l2)


@pytest.mark.oldest
def test_other_workers_and_regularizers_share_an_estimators_stages(compilations):
    def compiled(problem, size, num_workers, **options):
        compilations.clear()
        sketch = sketches.surrogate(sketches.leverage(size))
        found = jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=num_workers, **options)
        assert found.value.shape == problem._features.shape[1:]
        return list(compilations)

    jax.clear_caches()
    assert "workers" in compiled(ridge(), 20, 100)
    for num_workers in 1, 33, 12_000:
        assert compiled(ridge(), 20, num_workers, progress=lambda _: None) == []
    assert compiled(ridge(l2=3.0), 20, 50) == []
    assert "workers" in compiled(ridge(), 20, 5, keep_workers=True)
    assert compiled(ridge(), 20, 9_000, keep_workers=True) == []


@pytest.mark.filterwarnings("ignore::jsketch.StatusWarning")
def test_another_limit_tolerance_or_number_of_rows_compiles_no_solver(compilations):
    def solve(n, d, **options):
        return jsketch.solve(KEY, problems.logistic(A[:n, :d], Y[:n] > 0, l2=1.0), **options)

    solve(500, 10)
    compilations.clear()
    assert solve(999, 10, tol=1e-3).ok
    for max_steps in 0, 2, 50_000:
        assert solve(77, 10, max_steps=max_steps).history.objective.shape == (max_steps + 1,)
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda **o: (
            jsketch.inverse_hessian(KEY, ridge(), None, sketches.uniform(20), **o) @ A[0, :10]
        ),
        lambda **o: jsketch.solve(KEY, ridge(), method="newton_sketch", **o),
        lambda **o: jsketch.solve(KEY, ridge(), sketch=sketches.uniform(80), **o),
        lambda **o: jsketch.newton_step(
            KEY, ridge(), None, sketches.gaussian(20), mesh=jax.make_mesh((2,), ("w",)), **o
        ),
    ],
    ids=["inverse_hessian", "newton_sketch", "accelerated", "mesh"],
)
def test_another_number_of_workers_compiles_nothing(call, compilations):
    call(num_workers=3)
    compilations.clear()
    call(num_workers=70)
    assert compilations == []


@both_types
def test_a_fallback_is_compiled_once_a_problem_needs_it(compilations):
    jax.clear_caches()
    compilation._compiled.cache_clear()
    # The Gram matrix loses the small singular value, and QR keeps it to ε/gap.
    gap, error = by_type((1e-3, 1000 * EPS), (1e-6, 1e-8))
    features = A[:40, :3] @ np.array([[1, 1, 0], [0, gap, 0], [0, 0, 1]])
    squares = np.linalg.svd(features, compute_uv=False) ** 2
    counts = []
    for l2 in 1.0, 10 * gap**2, 20 * gap**2:
        compilations.clear()
        found = jsketch.effective_dimension(features, l2)
        assert float(found) == pytest.approx(np.sum(squares / (squares + l2)), rel=error)
        counts.append(compilations.count("exact_leverage"))
    assert counts == [1, 1, 0]


def test_threads_that_all_need_the_fallback_all_get_it():
    barrier = threading.Barrier(4)

    def fell_short(result):
        barrier.wait(60)
        return not result

    mend = compilation.jit(lambda x: control.fallback(x > 0, lambda: x, lambda: 0 * x), fell_short)
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(mend, np.ones(4))) == [1] * 4


@pytest.mark.slow
@pytest.mark.float64
def test_workers_that_need_their_fallback_are_counted_once_and_are_right():
    features = A[:200, :3] @ np.array([[1, 1, 0], [0, 1.5e-7, 0], [0, 0, 1]])
    # Small targets, since rounding decides whether a solve with larger ones settles.
    exact = np.array([100.0, -100.0, 3.0])
    targets, counts = features @ exact, []
    problem, options = problems.ridge(features, targets, l2=0.0), {"progress": counts.append}
    found = jsketch.sketch_and_solve(KEY, problem, sketches.uniform(30), num_workers=9, **options)
    assert reference.relative_error(found.check().value, exact) < 1e-5
    assert sum(counts) == 9


@pytest.mark.skipif(not MAPS.exists(), reason="counts Linux's memory maps")
@pytest.mark.slow
def test_programs_that_are_dropped_give_their_memory_maps_back(monkeypatch, request):
    gc.freeze()  # Or each collection would take seconds over what earlier tests have traced.
    request.addfinalizer(gc.unfreeze)

    def growth(most, shapes):
        cache = functools.lru_cache(most)(compilation.Program)
        monkeypatch.setattr(compilation, "_compiled", cache)
        counts = []
        for n in shapes:
            ridge(n).gradient(np.ones(10)).block_until_ready()
            gc.collect()
            counts.append(MAPS.read_bytes().count(b"\n"))
        return counts[-1] - counts[3]

    assert growth(2, range(100, 112)) < growth(None, range(200, 212)) / 3


@pytest.mark.slow
def test_the_readmes_lines_keep_every_stage_for_the_next_process(tmp_path):
    lines = "".join(re.findall(r"jax.config.*cache.*\n", (ROOT / "README.md").read_text("utf-8")))
    script = f"""
import jax, jsketch, numpy as np
{lines}
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
problem = jsketch.problems.ridge(np.eye(3), np.ones(3), l2=1.0)
jsketch.solve(jax.random.key(0), problem, keep_iterates=True).check()
print(events.count("cache_hits"), events.count("compile_requests_use_cache"))
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    run = functools.partial(subprocess.check_output, cwd=tmp_path, env=environment, text=True)
    (first_hits, programs), second = (run([sys.executable, "-c", script]).split() for _ in range(2))
    assert first_hits == "0" and int(programs) >= 3 and second == [programs, programs]


@pytest.mark.slow
def test_the_compiler_is_not_left_to_count_unweighted_rows():
    n, sketch = 40_000, sketches.uniform(8)
    problem = problems.ridge(np.ones((n, 2)), np.ones(n), l2=1.0)
    estimate = jax.jit(lambda p: jsketch.sketch_and_solve(KEY, p, sketch, num_workers=2).value)
    text = estimate.lower(problem).compile().as_text()
    shapes = re.findall(r"\[([\d,]+)\]\S* constant\(", text)
    assert all(np.prod([int(size) for size in shape.split(",")]) < n for shape in shapes)
