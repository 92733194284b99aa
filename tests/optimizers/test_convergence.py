"""The direct update against scikit-learn, dense Newton steps and known minimisers."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import datasets, linear_model

from jsketch import Status, optimizers, sketches
from tests.precision import EPS, ROUNDING, TOL, assert_close, both_types

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def linear(weights, inputs):
    return inputs @ weights


def minimize(predict, loss, params, batch, l2, sketch, num_workers, num_updates=20):
    """The last parameters, and the objective and the state after each update."""
    optimizer = optimizers.direct_newton_sketch(
        predict, loss, l2=l2, sketch=sketch, num_workers=num_workers, key=KEY
    )

    @jax.jit
    @jax.value_and_grad
    def objective(params):
        penalty = l2 / 2 * optax.tree.norm(params, squared=True)
        return loss(predict(params, batch[0]), batch[1]).mean() + penalty

    values, states = [objective(params)[0]], [optimizer.init(params)]
    for _ in range(num_updates):
        updates, state = optimizer.update(objective(params)[1], states[-1], params, batch=batch)
        chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
        params = optax.apply_updates(params, updates)
        values.append(objective(params)[0])
        states.append(state)
    return params, np.array(values), states


def standardized(load):
    inputs, labels = load(return_X_y=True)
    return np.c_[(inputs - inputs.mean(0)) / inputs.std(0), np.ones(len(inputs))], labels


def reference(inputs, labels, l2):
    model = linear_model.LogisticRegression(
        fit_intercept=False, solver="newton-cholesky", tol=1e-13
    )
    weights = np.full(len(inputs), 1 / (l2 * len(inputs)))
    return model.fit(inputs, labels, weights).coef_.T.squeeze()


@pytest.mark.float64
def test_logistic_regression_reaches_scikit_learn_in_20_updates():
    sketch = sketches.uniform(64)
    batch, loss = standardized(datasets.load_breast_cancer), optax.sigmoid_binary_cross_entropy
    for l2 in (1e-2, 1e-4):
        weights, values, states = minimize(linear, loss, jnp.zeros(31), batch, l2, sketch, 8)
        expected = reference(*batch, l2)
        assert np.linalg.norm(weights - expected) < 1e-6 * np.linalg.norm(expected)
        assert np.diff(values).max() < 1e-15
        assert states[-1].ok


def test_softmax_regression_reaches_scikit_learn_in_20_updates():
    batch = standardized(datasets.load_wine)
    loss = optax.softmax_cross_entropy_with_integer_labels
    sketch = sketches.gaussian(64)
    weights, _, _ = minimize(linear, loss, jnp.zeros((14, 3)), batch, 1e-2, sketch, 8)
    assert_close(weights, reference(*batch, 1e-2), TOL)


@both_types
def test_an_equinox_network_in_float32_fits_what_a_linear_model_cannot():
    inputs, labels = datasets.make_circles(200, noise=0.05, factor=0.5, random_state=0)
    model = eqx.nn.MLP(2, 2, 8, 1, activation=jnp.tanh, dtype=jnp.float32, key=KEY)
    params, rest = eqx.partition(model, eqx.is_inexact_array)

    def predict(params, inputs):
        return jax.vmap(eqx.combine(params, rest))(inputs)

    loss, sketch = optax.softmax_cross_entropy_with_integer_labels, sketches.sparse_sign(40)
    params, values, states = minimize(predict, loss, params, (inputs, labels), 1e-4, sketch, 4, 40)
    assert (predict(params, inputs).argmax(1) == labels).all() and values[-1] < 0.05
    assert np.diff(values).max() < 1e-6
    chex.assert_trees_all_equal_shapes_and_dtypes(*states)
    assert states[-1].damping.dtype == jnp.float32


def test_the_search_recovers_from_trials_that_are_not_finite():
    """From 100, Newton's step on z − log z lands at −9,800, where the loss is NaN."""

    def loss(outputs, targets):
        return outputs - targets * jnp.log(outputs)

    batch = np.ones(5), np.ones(5)
    sketch, start = sketches.row_sampling(8, np.arange(1, 6)), jnp.float32(100)
    weight, values, states = minimize(jnp.multiply, loss, start, batch, 0.0, sketch, 1)
    assert 0 < states[1].step_size < 1 / 99 and states[5].step_size == 1
    assert np.diff(values).max() < 4 * EPS and abs(weight - 1) < ROUNDING
    assert all(state.ok for state in states)


def test_a_surrogate_gives_the_newton_step_without_bias():
    rng = np.random.default_rng(0)
    inputs, labels = rng.normal(size=(40, 3)) * [2, 1, 0.3], rng.integers(3, size=40)
    weights, loss = 0.3 * rng.normal(size=(3, 3)), optax.softmax_cross_entropy_with_integer_labels
    objective = jax.jit(lambda x: loss(inputs @ x.reshape(3, 3), labels).mean())
    curvature = np.asarray(jax.hessian(objective)(weights.ravel()))
    size, grads = 5, rng.normal(size=(3, 3))

    def update(l2, seed):
        optimizer = optimizers.scale_by_direct_newton_sketch(
            linear,
            loss,
            l2=l2,
            sketch=sketches.surrogate(sketches.leverage(size)),
            num_workers=200,
            key=jax.random.key(seed),
        )
        return optimizer.update(grads, optimizer.init(weights), weights, batch=(inputs, labels))

    def largest_score(l2):
        error = steps.mean(0) - np.linalg.solve(curvature + l2 * np.eye(9), grads.ravel())
        return np.abs(error / (steps.std(0, ddof=1) / np.sqrt(len(steps)) + 1e-12)).max()

    results = [update(0.1, seed) for seed in range(40)]
    steps, state = np.array([step.ravel() for step, _ in results]), results[0][1]
    dimension = np.trace(np.linalg.solve(curvature + 0.1 * np.eye(9), curvature))
    assert state.ok and state.damping == 0
    assert state.effective_dimension == pytest.approx(dimension, rel=ROUNDING)
    assert largest_score(0.1) < 4.5 < largest_score(0.11)

    step, state = update(1e-6, 0)
    assert state.status == Status.SKETCH_TOO_SMALL and state.effective_dimension < size
    assert 0 < step.ravel() @ curvature @ step.ravel() < 2 * np.vdot(step, grads)
