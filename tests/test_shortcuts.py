"""The kernel matrix and the singular basis: chosen by cost, and with the law of the plain route."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import jsketch
from jsketch import problems, sketches
from jsketch._linalg import Rows
from jsketch.sketches import _row_sampling, _singular_basis, _surrogate
from tests import reference
from tests.precision import assert_close, in_float64

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
N, D, L2 = 41, 30, 300.0
A = RANDOM.normal(size=(N, D)) * (RANDOM.random((N, D)) < 0.8) + 0.5
B, WEIGHTS = RANDOM.normal(size=(N, 2)), RANDOM.uniform(size=N) * (np.arange(N) != 3)


@pytest.fixture
def always(monkeypatch):
    """Call it to take shortcuts from then on, whatever they cost."""

    def always():
        for module in _row_sampling, _singular_basis:
            monkeypatch.setattr(module, "SHORTCUT_SECONDS", -np.inf)
        monkeypatch.setattr(Rows, "block_rows", 2)
        # About half of a surrogate's draws are then cut, and half are not.
        monkeypatch.setattr(_surrogate, "_USUAL_DEVIATIONS", 0)
        jax.clear_caches()

    yield always
    jax.clear_caches()


def lowered(shape, sketch, num_workers):
    def estimate(features, targets):
        problem = problems.ridge(features, targets, l2=1.0)
        options = {"num_workers": num_workers, "local_l2": "global"}
        return jsketch.sketch_and_solve(KEY, problem, sketch, **options).value

    arrays = (jax.ShapeDtypeStruct(part, np.float32) for part in (shape, shape[:1]))
    return jax.jit(estimate).lower(*arrays).as_text()


def test_lanes_with_the_same_rows_hold_one_shortcut(monkeypatch):
    def estimate(features, l2):
        problem = problems.ridge(features, features[:, 0], l2=l2)
        options = {"num_workers": 402, "local_l2": "global"}
        return jsketch.sketch_and_solve(KEY, problem, sketches.uniform(1000), **options).value

    def has_kernel(in_axes, *shapes):
        arrays = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
        return "10000x10000" in jax.jit(jax.vmap(estimate, in_axes)).lower(*arrays).as_text()

    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "12")
    assert has_kernel((None, 0), (10_000, 3072), (8,))
    assert not has_kernel((0, None), (8, 10_000, 3072), ())


def test_they_are_taken_only_where_they_pay_and_fit(monkeypatch):
    images, uniform, gaussian = (10_000, 3072), sketches.uniform(1000), sketches.gaussian(1000)
    assert "10000x10000" in lowered(images, uniform, 400)
    assert "10000x10000" not in lowered(images, uniform, 16)
    assert "gesdd" in lowered(images, gaussian, 400)
    assert "gesdd" not in lowered(images, gaussian, 4)
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "1")
    assert "10000x10000" not in lowered(images, uniform, 401)
    assert "gesdd" not in lowered(images, gaussian, 401)


@pytest.mark.parametrize(
    ("sketch", "convert", "options"),
    [
        (sketches.uniform(9), scipy.sparse.csr_array, {"average": "determinantal"}),
        in_float64(
            sketches.surrogate(sketches.leverage(4)),
            np.asarray,
            {"local_l2": "adaptive", "batch_size": 1},
            marks=[pytest.mark.slow],
        ),
    ],
)
def test_the_kernel_matrix_changes_no_worker(always, sketch, convert, options):
    problem = problems.ridge(convert(A), B, l2=10 * L2, weights=WEIGHTS, intercept=True)

    def workers(problem):
        found = jsketch.sketch_and_solve(
            KEY, problem, sketch, num_workers=20, keep_workers=True, **options
        )
        return found.per_worker, found.log_weights

    expected = workers(problem)
    always()
    assert f"{N}x{N}" in jax.jit(workers).lower(problem).as_text()
    for ours, theirs in zip(workers(problem), expected, strict=True):
        assert_close(ours, theirs, atol=1e-15)


@pytest.mark.slow
@pytest.mark.float64
def test_the_kernel_matrix_keeps_the_digits_of_columns_with_a_large_mean(always):
    always()
    shifted, options = (A + 300).astype(np.float32), {"num_workers": 3, "local_l2": 1.0}
    narrow, wide = (
        jsketch.sketch_and_solve(
            KEY,
            problems.ridge(rows, B[:, 0], l2=1.0, intercept=True),
            sketches.uniform(9),
            **options,
        ).check()
        for rows in (shifted, shifted.astype(float) - 300)
    )
    assert reference.relative_error(narrow.value[:D], wide.value[:D]) < 1e-3


@pytest.mark.parametrize("size", [3, 8], ids=["singular basis", "triangular factor"])
def test_gaussian_workers_keep_their_means_and_covariances(always, size):
    always()
    features, count, local_l2 = A[:, [0, 1, 2, 2]] * [3, 1, 0.3, 0.3], 10_000, 5.0
    problem = problems.ridge(features, B, l2=local_l2, weights=WEIGHTS, intercept=True)
    options = {"num_workers": count, "local_l2": "global", "keep_workers": True}
    found = jsketch.sketch_and_solve(KEY, problem, sketches.gaussian(size), **options).check()

    def in_numpy(size):
        matrices = np.random.default_rng(1).normal(size=(count, size, N)) * np.sqrt(WEIGHTS / size)
        sketched = matrices @ reference.with_intercept(features)
        hessians = sketched.mT @ sketched + reference.penalty(local_l2, 5, True)
        return np.linalg.solve(hessians, sketched.mT @ matrices @ B)

    def moments(workers):
        # Bounded, since an unpenalised intercept has heavy tails.
        values = np.tanh(np.asarray(workers).reshape(count, -1))
        return np.hstack([values, (values[:, :, None] * values[:, None]).reshape(count, -1)])

    for other, agrees in (size, True), (size + 2, False):
        difference = moments(found.per_worker) - moments(in_numpy(other))
        assert reference.sample_agrees(difference, np.zeros(difference.shape[1])) == agrees


def test_paired_normals_are_standard_and_independent():
    draw = jax.vmap(lambda key: _singular_basis._normals(key, (5, 3), np.float32))
    samples = np.asarray(draw(jax.random.split(KEY, 20_000)), float).reshape(-1, 15)
    assert scipy.stats.kstest(samples.ravel(), "norm").pvalue > 1e-3
    assert scipy.stats.kstest(1.02 * samples.ravel(), "norm").pvalue < 1e-3
    for part, mean in (samples, np.eye(15)), (samples**2, 1 + 2 * np.eye(15)):
        products = part[:, :, None] * part[:, None, :]
        assert reference.sample_agrees(products, mean)
        assert not reference.sample_agrees(products, mean + 0.1)


@pytest.mark.slow
def test_in_the_singular_basis_the_kept_workers_are_the_newton_steps(always):
    always()
    problem, x = problems.poisson(A / 9, B[:, 0] > 0, l2=3.0, intercept=True), np.full(D + 1, 0.1)
    arguments = KEY, problem, x, sketches.gaussian(20)
    inverse = jsketch.inverse_hessian(*arguments, num_workers=2000)
    step = jsketch.newton_step(*arguments, num_workers=2000).check()
    assert_close(inverse @ problem.gradient(x), step.value)
    _, gradient, hessian = reference.model("poisson", A / 9, B[:, 0] > 0, x, 3.0, intercept=True)
    assert reference.relative_error(step.value, np.linalg.solve(hessian, gradient)) < 0.1


@pytest.mark.slow
@pytest.mark.float64
def test_a_derivative_in_the_data_takes_the_plain_route_and_one_in_l2_does_not(always):
    def total(features, l2):
        problem = problems.ridge(features, B[:, 0], l2=l2)
        options = {"num_workers": 3, "local_l2": "global"}
        return jsketch.sketch_and_solve(KEY, problem, sketches.gaussian(5), **options).value.sum()

    tied = A * (np.arange(D) > 1)
    expected = jax.grad(total)(tied, L2)
    always()
    np.testing.assert_allclose(jax.grad(total)(tied, L2), expected, equal_nan=False)
    slope = (total(tied, L2 + 0.01) - total(tied, L2 - 0.01)) / 0.02
    assert jax.grad(total, 1)(tied, L2) == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.slow
@pytest.mark.float64
def test_kept_factors_have_the_plain_routes_derivative_in_the_data(always):
    def total(features):
        problem, sketch = problems.ridge(features, B, l2=10 * L2), sketches.gaussian(9)
        options = {"num_workers": 3, "local_l2": "global"}
        return (jsketch.inverse_hessian(KEY, problem, None, sketch, **options) @ np.ones(D)).sum()

    tied = A * (np.arange(D) > 2)
    slope = (total(tied + 1e-4 * A) - total(tied - 1e-4 * A)) / 2e-4
    always()
    np.testing.assert_allclose(np.vdot(jax.grad(total)(tied), A), slope, rtol=1e-6)
