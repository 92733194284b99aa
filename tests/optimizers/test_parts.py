"""The parts that make an update cheap, each against a dense or enumerated reference."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jsketch._linalg import Dense, Outer, Rows, ops
from jsketch._runtime import fingerprint, hashed_key
from jsketch.optimizers._gauss_newton import curvature_rows
from jsketch.optimizers._objective import BatchObjective, Model
from jsketch.sketches import Priority
from tests.optimizers import support
from tests.precision import EPS, assert_close, both_types, in_float64

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(9, 2))


def with_slope(layers, inputs):
    outputs, slopes = jax.jvp(lambda x: support.network(layers, x), (inputs,), (inputs,))
    return outputs * slopes


def tied(layers, inputs):
    return support.network([*layers[:2], (layers[1][0].T, layers[1][1]), layers[2]], inputs)


def squared(layers, inputs):
    return support.network([(weights**2, bias) for weights, bias in layers], inputs)


def one_by_one(layers, inputs):
    return jax.vmap(jax.jit(support.network), (None, 0))(layers, inputs)


@pytest.mark.parametrize(
    ("predict", "terms"),
    [
        (support.network, 1),
        in_float64(tied, 2, marks=[pytest.mark.slow]),
        *[
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(with_slope, 2), (tied, 2), (squared, None), (one_by_one, 1)]
        ],
    ],
)
def test_rows_in_factors_are_the_rows(predict, terms):
    layers, inputs = support.layers(2, 24, 24, 2, dtype=float), jnp.array(INPUTS)
    indices, factors = np.int32([0, 5, 5, 17, 8]), RNG.normal(size=5)
    right, left = RNG.normal(size=(722, 3)), RNG.normal(size=(2, 5))

    @jax.jit
    def compute():
        objective = BatchObjective(
            Model(predict, optax.log_cosh), layers, (inputs,) * 2, left[0, 0]
        )
        jacobian = curvature_rows(objective, objective.outputs(objective.x)).matrix
        rows = jacobian.compact_rows(indices, factors)
        found = rows.kernel(), rows @ right, rows.__rmatmul__(left)
        return rows.blocks[2], factors[:, None] * jacobian.take(indices), found

    middle, dense, found = compute()
    assert (middle.left.shape[1] if isinstance(middle, Outer) else None) == terms
    for actual, desired in zip(found, [dense @ dense.T, dense @ right, left @ dense], strict=True):
        assert_close(actual, desired, atol=1e-12)


@both_types
def test_every_product_agrees_with_the_stored_rows():
    model = Model(support.network, optax.softmax_cross_entropy_with_integer_labels)
    layers, random = support.layers(2, 3, 3, dtype=float), np.random.default_rng(1)
    batch = jnp.array(random.normal(size=(11, 2))), random.integers(3, size=11)
    right, left = random.normal(size=(21, 35)), random.normal(size=(33, 35))
    # Runs that start inside an example, and that repeat the last row as a final block does.
    runs = np.minimum(np.array([[0], [5], [28]]) + np.arange(8, dtype=np.int32), 32)

    @jax.jit
    def compute():
        objective = BatchObjective(model, layers, batch, jnp.zeros(()))
        rows = curvature_rows(objective, objective.outputs(objective.x))
        combined = jax.vmap(rows.combine, (0, None))(runs.astype(np.int32), left[:8])
        products = rows.matvec(right), rows.rmatvec(left), combined
        return rows.take(jnp.arange(33)), (*products, rows.row_squares(), rows.column_squares())

    dense, found = jax.device_get(compute())
    products = dense @ right, dense.T @ left, left[:8].T @ dense[runs]
    expected = (*products, (dense**2).sum(1), (dense**2).sum(0))
    for actual, desired in zip(found, expected, strict=True):
        assert_close(actual, desired, atol=1e-12)


def test_priority_sampling_is_unbiased_and_draws_no_row_twice():
    scale, draws = jnp.array([9, 3, 1, 1, 1, 0.5, 0.5, 0.3, 0]), 20_000

    @jax.jit
    @jax.vmap
    def draw(number):
        rows = dataclasses.replace(Rows.of(Dense(jnp.eye(9))), scale=scale)
        sketch, key = Priority(4), hashed_key(jax.random.key(0), number)
        operator = sketch.sample(sketch.prepare(rows, jnp.ones(())), rows, key)
        return operator.indices, jnp.zeros(9).at[operator.indices].add(operator.weights**2)

    def largest_score(weights):
        return np.max(np.abs(weights.mean(0) - 1) / (weights.std(0) / draws**0.5 + EPS))

    indices, weights = jax.device_get(draw(jnp.arange(draws)))
    weights = weights.astype(float)
    assert np.diff(np.sort(indices)).all() and not weights[:, 8].any()
    assert largest_score(weights[:, :8]) < 4.5 < largest_score(weights[:, :8] ** 0.9)


def test_a_fingerprint_tells_batches_apart_but_not_their_orders():
    data = {"pixels": RNG.integers(2, size=(40, 30)).astype("f4"), "labels": np.arange(40) % 3}
    batches = np.array([np.sort(RNG.permutation(40)[:8]) for _ in range(2000)])
    prints = jax.jit(jax.vmap(lambda rows: fingerprint(jax.tree.map(lambda a: a[rows], known))))
    known = jax.tree.map(jnp.asarray, data)
    np.testing.assert_array_equal(prints(batches), prints(batches[:, ::-1]))
    assert len(np.unique(prints(batches))) == len(np.unique(batches, axis=0))


@pytest.mark.parametrize("length", [1, 2, 7, 2**15 - 1, 2**15 + 1])
def test_rough_sums_agree_with_float64(length):
    left, right = np.random.default_rng(length).uniform(size=(2, length)).astype(np.float32)
    exact = left.astype(np.float64)
    found = [*ops.rough_sums(left, right), ops.rough_dot(left, right)]
    np.testing.assert_allclose(found, [exact.sum(), right.sum(dtype=float), exact @ right], 2e-5)
