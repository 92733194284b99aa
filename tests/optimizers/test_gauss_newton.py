"""The matrix that the workers invert, against dense Jacobians and Hessians."""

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
from tests.precision import assert_close, in_float64

RNG = np.random.default_rng(0)
INPUTS = {"left": RNG.normal(size=(11, 2)), "right": RNG.normal(size=11)}
PARAMS = [RNG.normal(size=(2, 3)), {"mix": RNG.normal(size=(3, 3))}]
LABELS = RNG.integers(3, size=11)
L2 = 0.5


def network(params, inputs):
    return jnp.tanh(inputs["left"] @ params[0] + inputs["right"][:, None]) @ params[1]["mix"]


def two_heads(params, inputs):
    outputs = network(params, inputs)
    return outputs[:, 0].squeeze(), outputs[:, 1:, None]


def coupled_loss(outputs, targets):
    return (outputs[0] - outputs[1][:, 0, 0] - targets) ** 2 + jnp.exp(outputs[1][:, 1, 0])


def gauss_newton(predict, loss, targets):
    x, unravel = ravel_pytree(PARAMS)
    outputs, restore = ravel_pytree(predict(PARAMS, INPUTS))
    jacobian = jax.jacfwd(lambda x: ravel_pytree(predict(unravel(x), INPUTS))[0])(x)
    return jacobian.T @ jax.hessian(lambda z: loss(restore(z), targets).mean())(outputs) @ jacobian


def estimates(predict, loss, targets, sketch, gradients):
    """The workers' (G + L2·I)⁻¹g for each row g."""
    optimizer = optimizers.scale_by_direct_newton_sketch(
        predict, loss, l2=L2, sketch=sketch, num_workers=1, key=jax.random.key(0), local_l2="global"
    )
    unravel = ravel_pytree(PARAMS)[1]

    def update(state, gradient):
        found, state = optimizer.update(unravel(gradient), state, PARAMS, batch=(INPUTS, targets))
        return state, (ravel_pytree(found)[0], state.status)

    found, statuses = jax.lax.scan(update, optimizer.init(PARAMS), gradients)[1]
    assert not statuses.any()
    return np.asarray(found, float)


def every_row(key, matrix):
    return jnp.pad(matrix, [(0, 33 - len(matrix)), (0, 0)])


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
def test_an_exact_sketch_inverts_the_gauss_newton_matrix(predict, loss, targets):
    matrix = jax.jit(lambda: gauss_newton(predict, loss, targets))() + L2 * np.eye(15)
    # No array of a gradient is all zeros, which would mean that it is frozen.
    gradients = np.eye(15) + 0.1
    found = estimates(predict, loss, targets, sketches.custom(33, every_row), gradients)
    assert_close(found @ matrix, gradients, atol=1e-12)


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
