"""The paper's iteration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsketch
from jsketch import Status, problems, sketches
from tests import reference
from tests.precision import EPS, ROUNDING, TOL, assert_close, both_types, by_type

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(80, 5))
COUNTS = RANDOM.poisson(np.exp(A[:, 0] + 2))
OPTIONS = {"sketch": sketches.gaussian(12), "num_workers": 6}


@both_types
def test_each_step_is_a_fresh_newton_step_with_armijo_backtracking():
    problem = problems.poisson(A, COUNTS, l2=1.0)
    solution = jsketch.solve(KEY, problem, method="newton_sketch", keep_iterates=True, **OPTIONS)
    x = np.zeros(5)
    for t in range(5):
        step = jsketch.newton_step(jax.random.fold_in(KEY, t), problem, x, **OPTIONS).value
        value, gradient, _ = reference.model("poisson", A, COUNTS, x, 1.0)
        size = 1.0
        while reference.model("poisson", A, COUNTS, x - size * step, 1.0)[0] > (
            value - 0.1 * size * gradient @ step
        ):
            size /= 2
        assert_close(solution.history.x[t], x)
        assert_close(solution.history.objective[t], value)
        assert_close(solution.history.gradient_norm[t], np.linalg.norm(gradient), TOL)
        assert solution.history.step_size[t] == size
        x = x - size * np.asarray(step)
    assert solution.history.step_size[0] < 1
    exact = reference.minimizer("poisson", A, COUNTS, 1.0)
    assert reference.relative_error(solution.check().x, exact) < by_type(TOL, 1e-6)


def test_a_fixed_step_size_takes_the_place_of_the_search():
    problem, x = problems.ridge(A, COUNTS, l2=1.0), np.zeros(5)
    options = {"method": "newton_sketch", "keep_iterates": True, **OPTIONS}
    solution = jsketch.solve(KEY, problem, step_size=0.8, **options).check()
    for t in range(4):
        x = x - 0.8 * jsketch.newton_step(jax.random.fold_in(KEY, t), problem, x, **OPTIONS).value
        assert_close(solution.history.x[t + 1], x)
    assert reference.relative_error(solution.x, reference.minimizer("ridge", A, COUNTS, 1.0)) < TOL
    options["max_steps"] = 30  # Before a size of 3 overflows.
    for size, status in (3.0, "MAX_STEPS"), (1e4, "LINE_SEARCH_FAILED"), (1e-9, "MAX_STEPS"):
        with pytest.warns(jsketch.StatusWarning, match=status):
            assert np.isfinite(jsketch.solve(KEY, problem, step_size=size, **options).x).all()


@pytest.mark.parametrize(
    ("method", "size", "message"),
    [
        ("accelerated", 1.0, "is for method='newton_sketch'"),
        ("newton_sketch", 0.0, "must be positive"),
        ("newton_sketch", -1.0, "must not be negative"),
    ],
)
def test_a_step_size_that_cannot_be_used_is_refused(method, size, message):
    with pytest.raises(ValueError, match=f"step_size {message}"):
        jsketch.solve(KEY, problems.ridge(A, COUNTS, l2=1.0), method=method, step_size=size)


def test_the_iterative_hessian_sketch_in_float32_and_with_a_misleading_regularizer():
    targets = np.column_stack([COUNTS, A[:, 1]])
    exact = np.linalg.solve(A.T @ A + np.eye(5), A.T @ targets)
    problem = problems.ridge(A, targets, l2=1.0)
    solution = jsketch.solve(KEY, problem, method="newton_sketch", local_l2=0.6, **OPTIONS)
    assert reference.relative_error(solution.check().x, exact) < 1e-4
    # Tiny steps are not convergence.
    with pytest.warns(jsketch.StatusWarning):
        options = {"local_l2": 1e-7, "x0": None, **OPTIONS}
        assert not jsketch.solve(KEY, problem, method="newton_sketch", **options).ok


def test_a_failed_search_returns_the_best_point():
    def misleading(z, y):
        """Its derivatives point uphill."""
        square = (z - y) ** 2
        return jax.lax.stop_gradient(square - (z + y) ** 2) + (z + y) ** 2

    problem = problems.glm(misleading, A, COUNTS, l2=1.0)
    with pytest.warns(jsketch.StatusWarning, match="LINE_SEARCH_FAILED"):
        solution = jsketch.solve(KEY, problem, method="newton_sketch", **OPTIONS)
    assert problem.value(solution.x) <= problem.value(jnp.zeros(5)) * (1 + 10 * EPS)


def test_what_jit_hides_from_the_constructor_becomes_a_status():
    @jax.jit
    def fit(labels, weights, l2):
        problem = problems.logistic(A, labels, l2=l2, weights=weights)
        return jsketch.solve(KEY, problem, method="newton_sketch", sketch=sketches.uniform(4))

    labels, ones = 1.0 * (COUNTS > 7), np.ones(80)
    assert fit(labels + 1, ones, 1.0).status == Status.INVALID_TARGETS
    assert fit(labels, -ones, 1.0).status == Status.NEGATIVE_INPUT
    assert fit(labels, ones, np.inf).status == Status.NONFINITE_INPUT
    with pytest.raises(RuntimeError, match=r"d_λ = 4\.\d+: the size must be at least 5"):
        fit(labels, ones, 1.0).check()


@pytest.mark.slow
def test_the_history_shows_a_fixed_step_diverging():
    features = np.random.default_rng(0).normal(size=(60, 3))
    problem = jsketch.problems.ridge(features, features[:, 0], l2=1.0)
    options = {"method": "newton_sketch", "step_size": 3.0, "max_steps": 4, "keep_iterates": True}
    with pytest.warns(jsketch.StatusWarning, match="MAX_STEPS"):
        history = jsketch.solve(jax.random.key(0), problem, **options).history
    np.testing.assert_allclose(history.objective, [problem.value(x) for x in history.x], ROUNDING)
    assert np.all(np.diff(history.objective) > 0)
