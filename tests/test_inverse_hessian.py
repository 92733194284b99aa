"""Workers that keep their factors, against dense NumPy on the very same sketches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import jsketch
from jsketch import Status, problems, sketches
from tests import reference
from tests.precision import assert_close, in_float64

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
N, D, L2, WORKERS = 60, 12, 400.0, 5
A = RANDOM.normal(size=(N, D)) * (RANDOM.random((N, D)) < 0.7)
LABELS, WEIGHTS = RANDOM.integers(2, size=N), RANDOM.uniform(0.5, 2, size=N)
X, V = RANDOM.normal(size=D + 1) / 4, RANDOM.normal(size=(D + 1, 3))
RIDGE = problems.ridge(A, LABELS, l2=L2)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("sketch", "convert", "average"),
    [
        (sketches.gaussian(7), np.asarray, "determinantal"),
        (sketches.uniform(20), scipy.sparse.csr_array, "uniform"),
        in_float64(sketches.rademacher(20), np.asarray, "determinantal", marks=[pytest.mark.slow]),
        slow(sketches.sparse_sign(7), scipy.sparse.csr_array, "uniform"),
        in_float64(sketches.row_norm(7), np.asarray, "uniform", marks=[pytest.mark.slow]),
        slow(sketches.row_sampling(7, WEIGHTS), np.asarray, "determinantal"),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, sketches.Sketch) else "",
)
def test_it_is_the_weighted_mean_of_the_workers_inverses(sketch, convert, average):
    problem = problems.logistic(convert(A), LABELS, l2=L2, weights=WEIGHTS, intercept=True)
    options = {"average": average, "local_l2": L2 / 2, "batch_size": 2, "keep_workers": True}
    inverse = jsketch.inverse_hessian(KEY, problem, X, sketch, num_workers=WORKERS, **options)
    found = inverse.check().estimate(V)

    design = reference.with_intercept(A)
    rows = (
        np.sqrt(WEIGHTS * reference.derivatives("logistic", design @ X, LABELS)[2])[:, None]
        * design
    )
    draw = jax.jit(lambda k: sketch.draw(jax.random.fold_in(KEY, k), rows, L2) @ rows)
    sketched = np.array([draw(k) for k in range(WORKERS)], float)
    hessians = 2 * sketched.mT @ sketched + reference.penalty(L2, D + 1, True)
    each = np.linalg.solve(hessians, V)
    logs = np.linalg.slogdet(hessians)[1] * (average == "determinantal")
    weights = scipy.special.softmax(logs)
    mean = np.tensordot(weights, each, 1)
    variance = np.tensordot(weights**2, (each - mean) ** 2, 1) / (1 - weights @ weights)
    assert_close(found.per_worker, each)
    assert_close(found.value, mean)
    assert_close(found.stderr, np.sqrt(variance))
    np.testing.assert_array_equal(inverse @ V, found.value)


@pytest.mark.parametrize(
    ("sketch", "local_l2"),
    [
        (sketches.surrogate(sketches.leverage(6)), None),
        (sketches.sparse_sign(8), "adaptive"),
        slow(sketches.leverage(8, approximate=True), "global"),
        slow(sketches.surrogate(sketches.uniform(6), method="intermediate"), None),
        slow(sketches.surrogate(sketches.gaussian(6)), None),
        in_float64(sketches.surrogate(sketches.rademacher(6)), None, marks=[pytest.mark.slow]),
    ],
)
def test_applied_to_the_gradient_it_is_the_newton_step(sketch, local_l2):
    problem, x = problems.poisson(A, LABELS, l2=L2), X[:D]
    options = {"num_workers": WORKERS, "local_l2": local_l2}
    inverse = jsketch.inverse_hessian(KEY, problem, x, sketch, **options).check()
    step = jsketch.newton_step(KEY, problem, x, sketch, **options).check()
    found = inverse.estimate(problem.gradient(x))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(step), strict=True):
        assert_close(ours, theirs)
    assert inverse.local_l2 == pytest.approx(step.local_l2)
    assert inverse.effective_dimension == pytest.approx(step.effective_dimension)


def kept(problem=RIDGE, key=KEY, **options):
    options = {"num_workers": WORKERS, "local_l2": "global"} | options
    return jsketch.inverse_hessian(key, problem, None, sketches.uniform(7), **options)


@pytest.mark.slow
def test_it_passes_through_jit_vmap_scan_and_grad():
    keys, v = jax.random.split(KEY, 3), V[:D]
    expected = np.stack([kept(key=key) @ v for key in keys])
    batch = jax.vmap(lambda key: kept(key=key))(keys)
    assert_close(jax.jit(jax.vmap(lambda inverse: inverse @ v))(batch), expected)
    with pytest.raises(ValueError, match="batch of inverses"):
        batch @ v

    inverse = kept(key=keys[0])
    _, columns = jax.lax.scan(lambda inverse, column: (inverse, inverse @ column), inverse, v.T)
    assert_close(columns.T, expected[0])
    # The operator is symmetric.
    assert_close(jax.grad(lambda u: v[:, 0] @ (inverse @ u))(v[:, 1]), columns[0])


def test_applying_it_draws_and_factors_nothing_and_it_holds_no_square_of_the_columns():
    problem = problems.ridge(RANDOM.normal(size=(N, 97)), LABELS, l2=L2)
    build, inverse = jax.jit(kept).lower(problem).as_text(), kept(problem)
    apply = jax.jit(lambda inverse, v: inverse @ v).lower(inverse, np.ones(97)).as_text()
    for work in "potrf", "stablehlo.xor":
        assert work in build and work not in apply
    assert "97x97" not in apply
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(inverse)) < WORKERS * 8 * (97 + 8)


def test_many_right_hand_sides_are_taken_in_batches_of_workers(monkeypatch):
    inverse, v = kept(), RANDOM.normal(size=(D, 50))
    expected = np.column_stack([inverse @ column for column in v.T])
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.00025")
    assert_close(inverse @ v, expected)


def test_it_preconditions_conjugate_gradients_in_float32():
    random = np.random.default_rng(1)
    features = random.normal(size=(800, 60)) * np.logspace(0, -2, 60)
    hessian, rhs = features.T @ features + 0.01 * np.eye(60), random.normal(size=60)
    exact = np.linalg.solve(hessian, rhs)
    problem = problems.ridge(features, np.zeros(800), l2=0.01)
    inverse = jsketch.inverse_hessian(KEY, problem, None, sketches.uniform(240), num_workers=8)
    with_it, without = (
        jax.scipy.sparse.linalg.cg(jnp.asarray(hessian), jnp.asarray(rhs), maxiter=12, M=M)[0]
        for M in (inverse, None)
    )
    assert reference.relative_error(with_it, exact) < 1e-4
    assert reference.relative_error(without, exact) > 0.1


@pytest.mark.slow
def test_failures_are_those_of_the_estimators():
    singular = problems.ridge(A, LABELS, l2=0.0)
    with pytest.warns(jsketch.StatusWarning, match="SINGULAR_SKETCH"):
        inverse = kept(singular)
    with pytest.warns(jsketch.StatusWarning, match="SINGULAR_SKETCH"):
        assert np.isnan(inverse @ V[:D]).all()
    with pytest.raises(RuntimeError, match="singular"):
        inverse.check()
    with pytest.raises(ValueError, match=r"d_λ = 12\.000: the size must be at least 13"):
        kept(singular, local_l2="scaled")
    assert jax.jit(kept().estimate)(V[:D] * np.nan).status == Status.NONFINITE_INPUT


@pytest.mark.parametrize(
    ("v", "error", "message"),
    [
        (V, ValueError, r"v must have shape \(12,\) or \(12, k\)"),
        (np.ones((D, 2, 2)), ValueError, "v must have shape"),
        (np.full(D, np.nan), ValueError, "v must be finite"),
        ("gradient", TypeError, "v must hold numbers"),
    ],
)
def test_a_bad_vector_is_refused_by_name(v, error, message):
    with pytest.raises(error, match=message):
        kept() @ v


def test_factors_that_would_not_fit_are_refused_where_the_estimator_streams(monkeypatch):
    monkeypatch.setenv("JSKETCH_MEMORY_LIMIT_GB", "0.0005")
    with pytest.raises(ValueError, match=r"factors of 3,000 workers .* newton_step"):
        kept(num_workers=3000)
    options = {"num_workers": 3000, "local_l2": "global"}
    assert jsketch.newton_step(KEY, RIDGE, np.zeros(D), sketches.uniform(7), **options).ok
