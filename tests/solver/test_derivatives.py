"""Derivatives through `solve`, against formulas, and differences of an independent solver."""

import contextlib
import dataclasses
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jsketch
from jsketch import problems
from jsketch._linalg.matrices import shifted
from jsketch._runtime import device
from jsketch._solver import costs
from jsketch._solver.derivatives import inverse
from tests import reference
from tests.precision import TOL, assert_close, both_types

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(30, 3))
COUNTS = RANDOM.poisson(3, size=30) + 1.0
PROBE = RANDOM.normal(size=4)


@pytest.mark.oldest
@pytest.mark.float64
def test_gradients_with_respect_to_everything():
    inputs = {"features": A, "targets": COUNTS, "l2": 2.0, "weights": RANDOM.uniform(size=30)}
    inputs["weights"][0] = 0

    def probe(inputs):
        return jsketch.solve(KEY, problems.poisson(**inputs, intercept=True)).x @ PROBE

    for name, gradient in jax.jit(jax.grad(probe))(inputs).items():
        step = 1e-5 * RANDOM.normal(size=np.shape(inputs[name]))
        ahead, behind = (
            reference.minimizer("poisson", **inputs | {name: inputs[name] + s}, intercept=True)
            for s in (step, -step)
        )
        np.testing.assert_allclose(np.sum(gradient * step), (ahead - behind) @ PROBE / 2, rtol=1e-5)


@pytest.mark.slow
def test_a_regularization_path_and_its_tangents_on_wide_sparse_features():
    features, targets, l2s = A.T, RANDOM.normal(size=(3, 2)), np.array([0.1, 10.0, -1.0])

    def fit(l2):
        return jsketch.solve(
            KEY, problems.ridge(scipy.sparse.csr_array(features), targets, l2=l2)
        ).x

    path, tangents = jax.jit(jax.vmap(lambda l2: jax.jvp(fit, (l2,), (1.0,))))(l2s)
    for l2, x, tangent in zip(l2s[:2], path, tangents, strict=False):
        hessian = features.T @ features + l2 * np.eye(30)
        assert_close(x, np.linalg.solve(hessian, features.T @ targets), TOL)
        assert_close(tangent, -np.linalg.solve(hessian, x), TOL)
    assert np.isnan(tangents[2]).all()


def ridge_formula(features, targets, l2):
    """In the dual form, which is smooth down to l2 = 0 for independent rows."""
    return features.T @ jnp.linalg.solve(
        features @ features.T + l2 * jnp.eye(len(features)), targets
    )


def solved(features, targets, l2):
    return jsketch.solve(KEY, problems.ridge(features, targets, l2=l2)).x


@pytest.mark.slow
@pytest.mark.float64
def test_second_derivatives_are_right_or_nan_in_the_features_of_a_nearly_exact_fit():
    probe = RANDOM.normal(size=30)

    def second(fit):
        def along(steps, l2):
            features = A.T + steps[2] * A.T**2 if len(steps) == 3 else A.T
            return probe @ fit(features, PROBE[:3] * (1 + steps[0]), l2 + steps[1])

        return jax.jit(lambda l2: [jax.hessian(along)(np.zeros(size), l2) for size in (3, 2)])

    found, expected = second(solved), second(ridge_formula)
    chex.assert_trees_all_close(found(1.0), expected(1.0), rtol=1e-6, atol=1e-12)
    for l2 in 0.0, 1e-12:
        with_features, without = found(l2)
        assert np.isnan(with_features[2]).all()
        np.testing.assert_allclose(without, expected(l2)[1], rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@both_types
def test_with_dependent_columns_only_the_derivative_in_the_features_is_undefined():
    features = A[:, [0, 1, 2, 2]]
    gradient = jax.jit(jax.grad(lambda *inputs: PROBE @ solved(*inputs), (0, 1, 2)))
    by_features, by_targets, by_l2 = gradient(features, COUNTS, 0.0)
    inverse = np.linalg.pinv(features)
    assert np.isnan(by_features).all()
    assert_close(by_targets, PROBE @ inverse, TOL)
    assert_close(by_l2, -PROBE @ inverse @ inverse.T @ inverse @ COUNTS, TOL)


@pytest.mark.slow
@pytest.mark.float64
def test_a_wide_barrier_follows_its_center():
    center = RANDOM.normal(size=30) / 30

    def fit(center):
        return jsketch.solve(KEY, problems.log_barrier(A.T, center, bound=1.0, l2=1e-10)).x

    x, tangent = jax.jit(lambda center: jax.jvp(fit, (center,), (COUNTS,)))(center)
    projector = np.eye(30) - A @ np.linalg.pinv(A)
    assert reference.relative_error(x, projector @ center) < 1e-7
    assert reference.relative_error(tangent, projector @ COUNTS) < 1e-7


@pytest.mark.slow
@pytest.mark.float64
def test_without_a_factor_a_derivative_is_right_or_nan(monkeypatch):
    monkeypatch.setattr(device, "largest_factor", lambda: 0)
    features = RANDOM.normal(size=(11, 29)) * np.logspace(0, 1, 29)
    inputs, probe = (features, RANDOM.normal(size=11)), RANDOM.normal(size=29)

    def gradient(fit):
        return jax.jit(jax.grad(lambda *inputs: probe @ fit(*inputs), (0, 1, 2)))

    found, expected = gradient(solved), gradient(ridge_formula)
    for l2 in 10.0 ** np.arange(1, -9, -1):
        errors = list(map(reference.relative_error, found(*inputs, l2), expected(*inputs, l2)))
        assert all(error < 1e-6 or (np.isnan(error) and l2 < 0.1) for error in errors), l2


@pytest.mark.slow
@pytest.mark.float64
def test_a_sampled_factor_gives_a_tall_fits_gradient_to_tol(costly_factors):
    features = (
        RANDOM.normal(size=(20_000, 8))
        * np.logspace(0, -3, 8)
        @ np.linalg.qr(A[:8] @ A[:8].T + np.eye(8)).Q
        + 2010
    )
    labels = features[:, 0] - 2010 + RANDOM.logistic(size=20_000) > 0

    def fit(l2):
        return jsketch.solve(KEY, problems.logistic(features, labels, l2=l2, intercept=True)).x[:-1]

    x = reference.minimizer("logistic", features - 2010, labels, 1e-3, intercept=True)
    hessian = reference.model("logistic", features - 2010, labels, x, 1e-3, intercept=True)[2]
    expected = -np.linalg.solve(hessian, np.append(x[:-1], 0))[:-1]
    assert reference.relative_error(jax.jit(jax.jacrev(fit))(1e-3), expected) < 5e-7


@pytest.mark.slow
@pytest.mark.float64
def test_reverse_mode_twice_through_features_that_are_centred_in_blocks(monkeypatch):
    monkeypatch.setattr(shifted, "_MOST_COPIED_ENTRIES", 0)
    features, targets = np.round(64 * A[:29]), COUNTS[:29]

    def fit(l2, scale):
        problem = problems.ridge(scale * features + 2.0**40, targets, l2=l2, intercept=True)
        return PROBE[:3] @ jsketch.solve(KEY, problem).x[:-1]

    def formula(l2, scale):
        centered = scale * (features - features.mean(axis=0))
        return PROBE[:3] @ jnp.linalg.solve(
            centered.T @ centered + l2 * jnp.eye(3), targets @ centered
        )

    def twice(function):
        return jax.jit(jax.value_and_grad(jax.grad(function), (0, 1)))(1e4, 1.0)

    chex.assert_trees_all_close(twice(fit), twice(formula), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.float64
def test_sparse_features_are_factored_only_if_the_diagonal_falls_short(monkeypatch):
    monkeypatch.setattr(costs, "steps_before_factor", lambda rows: 100)
    factors, factored = [], inverse.factored
    monkeypatch.setattr(
        inverse,
        "factored",
        lambda *a: jax.debug.callback(lambda: factors.append(1)) or factored(*a),
    )
    features = scipy.sparse.random_array((13, 31), density=0.5, format="csr", random_state=0)
    targets, probe = RANDOM.normal(size=13), RANDOM.normal(size=31)
    found = jax.jit(jax.grad(lambda *inputs: probe @ solved(features, *inputs), (0, 1)))
    expected = jax.grad(lambda *inputs: probe @ ridge_formula(features.toarray(), *inputs), (0, 1))
    for l2, count in (1.0, 0), (1e-12, 1):
        chex.assert_trees_all_close(found(targets, l2), expected(targets, l2), rtol=1e-6)
        jax.effects_barrier()
        assert len(factors) == count


@pytest.mark.slow
@pytest.mark.parametrize("explicit", [False, True])
def test_any_pair_of_inputs_can_be_differentiated_in_reverse_twice(explicit):
    mesh = jax.make_mesh((2,), ("rows",)) if explicit else None
    problem = problems.ridge(A, COUNTS, l2=1.0, shard_over=mesh)

    def fit(l2, scale):
        moved = dataclasses.replace(problem, l2=l2, _targets=scale * problem._targets)
        return jnp.sum(jsketch.solve(KEY, moved).x ** 2)

    with jax.set_mesh(mesh) if explicit else contextlib.nullcontext():
        for first, second in itertools.product(range(2), repeat=2):
            assert jax.eval_shape(jax.grad(jax.grad(fit, first), second), 1.0, 1.0).shape == ()


@pytest.mark.slow
@pytest.mark.float64
def test_a_tol_too_tight_for_the_derivative_does_not_make_it_nan():
    features = A @ np.array([[1, 1, 1], [0, 1e-2, 0], [0, 0, 1]])

    def fit(l2):
        return jsketch.solve(KEY, problems.ridge(features, COUNTS, l2=l2), tol=1e-12).x

    x, tangent = jax.jit(lambda l2: jax.jvp(fit, (l2,), (1.0,)))(1e-6)
    hessian = features.T @ features + 1e-6 * np.eye(3)
    assert reference.relative_error(tangent, -np.linalg.solve(hessian, x)) < 1e-9


@pytest.mark.slow
@pytest.mark.float64
def test_a_tight_tol_reaches_the_slopes_of_a_close_fit():
    features = RANDOM.normal(size=(4, 12))
    targets, move, l2 = COUNTS[:4], RANDOM.normal(size=(4, 12)), 1e-7

    def fit(features):
        return jsketch.solve(KEY, problems.ridge(features, targets, l2=l2), tol=1e-13).x

    def formula(features):
        return features.T @ jnp.linalg.solve(features @ features.T + l2 * np.eye(4), targets)

    found, expected = (jax.jvp(f, (features,), (move,))[1] for f in (jax.jit(fit), formula))
    assert reference.relative_error(found, expected) < 1e-12


@pytest.mark.slow
def test_a_column_of_large_totals_costs_the_intercepts_tangent_under_one_rounding():
    @jax.jit
    def tangent(features, targets, move):
        def fit(features):
            return jsketch.solve(KEY, problems.ridge(features, targets, l2=1.0, intercept=True)).x

        return jax.jvp(fit, (features,), (move,))[1]

    penalty = reference.penalty(1.0, 7, intercept=True)
    for random in map(np.random.default_rng, range(12)):
        features, move = random.normal(size=(2, 120, 6)).astype(np.float32)
        features[:, :2] = np.round(3e4 * features[:, :2])
        features[:, 2], targets = features[:, :2].sum(axis=1), random.normal(size=120)
        found = np.asarray(tangent(features, targets.astype(np.float32), move), float)

        rows, moved = reference.with_intercept(features), np.c_[move, np.zeros(120)]
        root = np.linalg.pinv(np.vstack([rows, penalty]))
        x = root[:, :120] @ targets
        expected = root @ (root.T @ (moved.T @ (targets - rows @ x))) - root[:, :120] @ (moved @ x)
        rounding = np.finfo(np.float32).eps * features.std(axis=0) @ np.abs(expected[:-1])
        assert abs(found[-1] - expected[-1]) < rounding


@pytest.mark.slow
def test_a_second_derivative_in_an_l2_that_mapped_problems_share():
    features, targets = jnp.array(A).reshape(3, 10, 3), jnp.array(COUNTS).reshape(3, 10)

    def second(fit):
        fits = jax.vmap(fit, (0, 0, None))
        return jax.jit(jax.hessian(lambda l2: fits(features, targets, l2).sum()))(2.0)

    np.testing.assert_allclose(second(solved), second(ridge_formula), rtol=1e-3)
