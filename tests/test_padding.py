"""Outside `jit` there is room for more rows or workers. The results must be those inside it."""

import chex
import jax
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch import problems, sketches
from jsketch._solver import stages, tuning
from jsketch.problems import Limits, padded
from tests import reference
from tests.precision import TOL, assert_close, in_float64

KEY = jax.random.key(3)
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(70, 5)) * [1, 2, 3, 0.5, 1] + [0, 0, 0, 0, 9]
Y = A @ RANDOM.normal(size=(5, 3)) + RANDOM.normal(size=(70, 3))
WEIGHTS = RANDOM.uniform(0.5, 2, size=70)
slow = pytest.mark.slow


def inside_and_outside(call, *args):
    inside, outside = jax.jit(call)(*args), call(*args)
    assert int(inside.status) == outside.status
    return inside, outside


@pytest.mark.parametrize(
    ("sketch", "options"),
    [
        (sketches.surrogate(sketches.leverage(21)), {}),
        pytest.param(
            sketches.gaussian(19), {"local_l2": "adaptive", "average": "determinantal"}, marks=slow
        ),
        in_float64(sketches.uniform(4), {"average": "determinantal"}, marks=[slow]),
        pytest.param(sketches.row_sampling(33, WEIGHTS), {"local_l2": 0.0}, marks=slow),
        in_float64(sketches.sparse_sign(18), {}, marks=[slow]),
        pytest.param(sketches.sparse_sign(3), {"local_l2": "global"}, marks=slow),
        pytest.param(sketches.row_norm(20), {"batch_size": 3}, marks=slow),
        pytest.param(sketches.leverage(20, approximate=True), {}, marks=slow),
        pytest.param(sketches.surrogate(sketches.gaussian(17)), {}, marks=slow),
        pytest.param(sketches.surrogate(sketches.rademacher(17)), {}, marks=slow),
        pytest.param(
            sketches.surrogate(sketches.uniform(40), method="intermediate"), {}, marks=slow
        ),
    ],
    ids=repr,
)
def test_every_worker_is_the_same_inside_jit(sketch, options):
    problem = problems.ridge(A, Y[:, :2], l2=3.0, weights=WEIGHTS, intercept=True)
    options = options | {"num_workers": 37, "keep_workers": True, "x": np.ones((6, 2))}
    inside, outside = inside_and_outside(
        lambda problem: jsketch.sketch_and_solve(KEY, problem, sketch, **options), problem
    )
    assert outside.ok
    for name in "value", "stderr", "per_worker", "log_weights", "effective_dimension", "local_l2":
        found, expected = getattr(outside, name), getattr(inside, name)
        assert isinstance(found, jax.Array)
        assert_close(found, expected, rtol=1e-7, atol=1e-9, strict=True)


@pytest.mark.parametrize(
    ("columns", "sketch", "l2", "options"),
    [
        ([1000, 1, 1], sketches.gaussian(8), 100.0, {}),
        pytest.param([1] * 12, sketches.uniform(6), 1e-3, {"average": "determinantal"}, marks=slow),
        pytest.param([1] * 260, sketches.gaussian(310), 0.01, {}, marks=slow),
        pytest.param([1] * 3, sketches.gaussian(8), 1.0, {"local_l2": 1e-12}, marks=slow),
    ],
)
def test_a_float32_worker_solves_the_smaller_of_its_two_systems(columns, sketch, l2, options):
    features = np.float32(np.random.default_rng(1).normal(size=(1000, len(columns))) * columns)
    inside, outside = inside_and_outside(
        lambda problem: jsketch.sketch_and_solve(KEY, problem, sketch, num_workers=4, **options),
        problems.ridge(features, np.sin(np.arange(1000)), l2=l2),
    )
    assert outside.ok and reference.relative_error(outside.value, inside.value) < 3e-5


@pytest.mark.parametrize(
    "build",
    [
        lambda: problems.ridge(A, Y, l2=1.0, intercept=True),
        pytest.param(lambda: problems.ridge(A.T, Y[:5, 0], l2=0.1, intercept=True), marks=slow),
        pytest.param(lambda: problems.ridge(A, Y[:, :1], l2=0.0), marks=slow),
        in_float64(lambda: problems.log_barrier(A, np.ones(5), bound=2.0, l2=9.0), marks=[slow]),
        pytest.param(
            lambda: problems.logistic(
                scipy.sparse.csr_array(A * (A > 0)),
                Y[:, 0] > Y[:, 0].mean(),
                l2=1.0,
                intercept=True,
            ),
            marks=slow,
        ),
    ],
    ids=["three targets", "wide", "no regularizer", "barrier", "sparse"],
)
def test_a_solution_and_its_history_are_those_of_the_unpadded_problem(build):
    inside, outside = inside_and_outside(
        lambda problem: jsketch.solve(KEY, problem, max_steps=30, keep_iterates=True), build()
    )
    assert outside.ok and outside.num_steps == inside.num_steps
    chex.assert_trees_all_equal_shapes_and_dtypes(outside.history, inside.history)
    assert_close(outside.x, inside.x, TOL, rtol=1e-9, strict=True)
    for name in "objective", "x":
        found, expected = (getattr(solution.history, name) for solution in (outside, inside))
        assert_close(found, expected, TOL, rtol=1e-7, atol=1e-12)
    assert_close(outside.history.step_size[0], inside.history.step_size[0], TOL, rtol=1e-6)


@slow
@pytest.mark.float64
def test_a_run_that_outlasts_a_window_or_the_default_history_comes_back_whole(monkeypatch):
    """In float32 the last gradient norms and step sizes would be rounding alone."""
    monkeypatch.setattr(stages, "_WINDOW_STEPS", 2)
    monkeypatch.setitem(tuning.MAX_STEPS, "accelerated", 3)
    inside, outside = inside_and_outside(
        lambda problem: jsketch.solve(KEY, problem, max_steps=30),
        problems.logistic(A, Y[:, 0] > Y[:, 0].mean(), l2=1.0),
    )
    assert outside.num_steps == inside.num_steps > 3
    chex.assert_trees_all_close(outside.history, inside.history, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("l2", [0.0, 1e-30, 1e-9, 1.0, 1e12])
def test_added_rows_spoil_no_float32_fit_whatever_the_regularizer(l2):
    solution = jsketch.solve(KEY, problems.ridge(A.astype(np.float32), Y[:, 0], l2=l2)).check()
    assert (
        reference.relative_error(solution.x, reference.minimizer("ridge", A, Y[:, 0], l2=l2)) < 1e-4
    )


@slow
@pytest.mark.filterwarnings("ignore::jsketch.StatusWarning")
def test_added_rows_do_not_make_two_nearly_equal_wide_rows_pass_for_one():
    u, v = np.random.default_rng(1).normal(size=(2, 40))
    problem = problems.ridge(np.float32([u, u + 5e-6 * v]), np.float32([0, 1]), l2=0.0)
    _, outside = inside_and_outside(lambda problem: jsketch.solve(KEY, problem), problem)
    assert outside.status == jsketch.Status.ILL_CONDITIONED


@slow
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_the_batch_changes_no_worker_with_another_kind_of_key(kind):
    key, problem = jax.random.key(0, impl=kind), problems.ridge(A, Y[:, 0], l2=3.0)
    options = {"num_workers": 6, "keep_workers": True}
    whole, in_pairs = (
        jsketch.sketch_and_solve(key, problem, sketches.uniform(20), batch_size=size, **options)
        for size in (6, 2)
    )
    assert_close(whole.per_worker, in_pairs.per_worker)


def test_results_stay_on_the_device_of_the_data():
    device = jax.devices()[3]
    solution = jsketch.solve(KEY, problems.ridge(jax.device_put(A, device), Y[:, 0], l2=1.0))
    assert solution.x.devices() == solution.history.objective.devices() == {device}


@slow
def test_on_a_mesh_every_field_of_a_result_is_on_the_mesh():
    mesh, problem = jax.make_mesh((2,), ("workers",)), problems.ridge(A, Y[:, 0], l2=1.0)
    found = jsketch.sketch_and_solve(KEY, problem, sketches.uniform(20), num_workers=4, mesh=mesh)
    assert found.value.devices() == found.local_l2.devices() == set(mesh.devices.flat)


def test_standard_shapes_are_few_keep_the_columns_and_stay_tall_or_wide():
    for d in 1, 7, 40, 300:
        lengths = set()
        for n in np.exp(RANDOM.uniform(0, 7, size=100)).astype(int).tolist():
            problem = problems.ridge(np.ones((n, d)), np.ones(n), l2=1.0)
            rows, columns = padded(problem)._features.shape
            assert rows >= n and columns == d and (rows < d) == (n < d)
            assert rows * d <= max(2**17, 2 * n * d)
            lengths.add(rows)
        assert len(lengths) < 16


@pytest.mark.parametrize("features", [np.ones((100_000, 40)), scipy.sparse.eye_array(2**19 + 1)])
def test_large_features_are_not_copied(features):
    problem = problems.ridge(features, np.ones(features.shape[0]), l2=1.0)
    assert padded(problem) is problem


@pytest.mark.parametrize(
    "folds",
    [
        [(9_000, 900, 41_000), (9_001, 900, 41_234)],
        [(300, 30_000, 7_300), (310, 30_000, 7_777)],
    ],
)
def test_similar_sparse_features_get_one_shape_and_stay_sparse(folds):
    shapes = set()
    for n, d, nnz in folds:
        entries = scipy.sparse.random_array((n, d), density=nnz / n / d, rng=n)
        features = scipy.sparse.hstack([entries, np.full((n, 1), 2010.0)], format="csr", dtype="f4")
        problem = problems.ridge(features, np.ones(n), l2=1.0, intercept=True)
        matrix = padded(problem, Limits(sparse_cost=np.inf))._features
        found = jax.device_get(matrix).to_host(slice(None))
        assert (found[:n] != features).nnz == 0 and found.nnz == features.nnz
        shapes.add((matrix.shape, matrix.num_entries))
    assert len(shapes) == 1
