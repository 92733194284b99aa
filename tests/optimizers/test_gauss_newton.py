"""The rows that get sketched, against dense Jacobians and Hessians."""

import functools
import math

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

from jsketch import optimizers, sketches
from jsketch.optimizers._gauss_newton import curvature_rows
from jsketch.optimizers._objective import BatchObjective, Model
from tests.precision import assert_close, both_types, in_float64

RNG = np.random.default_rng(0)
INPUTS = {"left": RNG.normal(size=(11, 2)), "right": RNG.normal(size=11)}
PARAMS = [RNG.normal(size=(2, 3)), {"mix": RNG.normal(size=(3, 3))}]
LABELS = RNG.integers(3, size=11)


def network(params, inputs):
    return jnp.tanh(inputs["left"] @ params[0] + inputs["right"][:, None]) @ params[1]["mix"]


def two_heads(params, inputs):
    outputs = network(params, inputs)
    return outputs[:, 0].squeeze(), outputs[:, 1:, None]


def coupled_loss(outputs, targets):
    return (outputs[0] - outputs[1][:, 0, 0] - targets) ** 2 + jnp.exp(outputs[1][:, 1, 0])


@pytest.mark.parametrize(
    ("predict", "loss", "targets"),
    [
        (network, optax.softmax_cross_entropy_with_integer_labels, LABELS),
        in_float64(network, optax.l2_loss, RNG.normal(size=(11, 3))),
        (lambda *pair: network(*pair)[:, :1], optax.log_cosh, RNG.normal(size=(11, 1))),
        (two_heads, coupled_loss, RNG.normal(size=11)),
    ],
    ids=["softmax", "a loss for each output", "one column", "a pytree"],
)
def test_the_rows_give_the_gauss_newton_matrix(predict, loss, targets):
    x, unravel = ravel_pytree(PARAMS)

    inputs = jax.tree.map(jnp.asarray, INPUTS)

    @jax.jit
    def compute():
        outputs, restore = ravel_pytree(predict(PARAMS, inputs))
        jacobian = jax.jacfwd(lambda x: ravel_pytree(predict(unravel(x), inputs))[0])(x)
        hessian = jax.hessian(lambda z: loss(restore(z), targets).mean())(outputs)
        objective = BatchObjective(Model(predict, loss), PARAMS, (inputs, targets), jnp.zeros(()))
        rows = curvature_rows(objective, objective.outputs(x))
        return rows.take(jnp.arange(rows.num_rows)), jacobian.T @ hessian @ jacobian

    rows, expected = compute()
    assert_close(rows.T @ rows, expected, atol=1e-12)


@both_types
def test_every_product_agrees_with_the_stored_rows():
    model = Model(network, optax.softmax_cross_entropy_with_integer_labels)
    right, left = RNG.normal(size=(15, 35)), RNG.normal(size=(33, 35))
    # Runs that start inside an example, and that repeat the last row as a final block does.
    runs = np.minimum(np.array([[0], [5], [28]]) + np.arange(8, dtype=np.int32), 32)

    inputs = jax.tree.map(jnp.asarray, INPUTS)

    @jax.jit
    def compute():
        objective = BatchObjective(model, PARAMS, (inputs, LABELS), jnp.zeros(()))
        rows = curvature_rows(objective, objective.outputs(objective.x))
        combined = jax.vmap(rows.combine, (0, None))(runs.astype(np.int32), left[:8])
        products = rows.matvec(right), rows.rmatvec(left), combined
        return rows.take(jnp.arange(33)), (*products, rows.row_squares(), rows.column_squares())

    dense, found = jax.device_get(compute())
    products = dense @ right, dense.T @ left, left[:8].T @ dense[runs]
    expected = (*products, (dense**2).sum(1), (dense**2).sum(0))
    for actual, desired in zip(found, expected, strict=True):
        assert_close(actual, desired, atol=1e-12)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(inner)


@functools.cache
def traced_update(sketch, n=3000, width=100):
    params = (jnp.zeros((width, width), jnp.float32), jnp.zeros((width, 2), jnp.float32))
    optimizer = optimizers.direct_newton_sketch(
        lambda params, inputs: jnp.tanh(inputs @ params[0]) @ params[1],
        optax.softmax_cross_entropy_with_integer_labels,
        l2=1e-3,
        sketch=sketch,
        num_workers=2,
        key=jax.random.key(0),
    )
    batch = jnp.zeros((n, width), jnp.float32), jnp.zeros(n, int)
    traced = jax.jit(optimizer.update).trace(params, optimizer.init(params), params, batch=batch)
    return list(equations(traced.jaxpr.jaxpr))


def largest_array(found):
    return max(math.prod(var.aval.shape) for equation in found for var in equation.outvars)


@pytest.mark.parametrize("sketch", [sketches.uniform(16), sketches.gaussian(16)], ids=str)
def test_a_small_sketch_forms_no_large_matrix_and_asks_for_full_precision(sketch):
    found = traced_update(sketch)
    # The Jacobian is 6,000 × 10,200, which is smaller than parameters × parameters.
    assert largest_array(found) < 6000 * 10_200 / 6
    precisions = {eq.params["precision"] for eq in found if eq.primitive.name == "dot_general"}
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}


def test_uniform_sampling_computes_only_the_rows_that_it_draws():
    def most_rows(sketch):
        shapes = [var.aval.shape for eq in traced_update(sketch) for var in eq.outvars]
        return max(math.prod(shape[:-1]) for shape in shapes if shape[-1:] == (10_200,))

    assert most_rows(sketches.uniform(16)) == 2 * 16
    assert most_rows(sketches.row_norm(16)) > 2 * 16
