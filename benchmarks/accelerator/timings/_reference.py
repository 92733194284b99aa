"""The minimiser of a large problem, by Newton's method in float64 on the device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from benchmarks import _jax_peers
from benchmarks.accelerator.timings._data import BLOCKS

_BOUND, _MOST_STEPS, _FORCING = 1e-5, 50, 1e-3


def minimizer(loss: str, features: Any, targets: Any, l2: float, x: np.ndarray) -> np.ndarray:
    """The start x only saves time: the result is certified by its gradient.

    The Gram matrix of the mean curvature preconditions each step. But for softmax, it is exact.
    """
    x, shape = np.array(x, float), np.shape(x)
    if loss == "softmax":
        x -= x.mean(axis=1, keepdims=True)  # Only l2 holds the mean, and the steps keep it zero.

    def summed(term: Callable[..., Any], *vectors: np.ndarray) -> Any:
        with jax.enable_x64(True):
            return jax.device_get(_summed(term, loss, features, targets, *vectors))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = summed(_value_and_gradient, x)
        return value + l2 * np.vdot(x, x) / 2, gradient + l2 * x

    def operator(apply: Callable[[np.ndarray], np.ndarray]) -> Any:
        return scipy.sparse.linalg.LinearOperator(
            (x.size, x.size), lambda v: apply(v.reshape(shape)).ravel(), dtype=float
        )

    def newton_step(x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        factor = scipy.linalg.cho_factor(summed(_gram, x) + l2 * np.eye(len(x)))
        hessian = operator(lambda v: summed(_hessian_product, x, v) + l2 * v)
        inverse = operator(partial(scipy.linalg.cho_solve, factor, check_finite=False))
        found = scipy.sparse.linalg.cg(hessian, gradient.ravel(), rtol=_FORCING, M=inverse)
        return found[0].reshape(shape)

    value, gradient = objective(x)
    for _ in range(_MOST_STEPS):
        # By strong convexity the error is at most the gradient over l2.
        if np.linalg.norm(gradient) / l2 <= _BOUND * np.linalg.norm(x):
            return x
        step = newton_step(x, gradient)
        while (trial := objective(x - step))[0] > value * (1 + 1e-12):
            step /= 2
        x, (value, gradient) = x - step, trial
    raise RuntimeError("Newton's method in float64 did not converge.")


def of_lanes(loss: str, features: Any, targets: Any, l2: float) -> np.ndarray:
    """The minimisers of many small problems."""

    def is_far(x: jax.Array, gradient: jax.Array, _: Any) -> jax.Array:
        return ~(jnp.linalg.norm(gradient) / l2 <= _BOUND * jnp.linalg.norm(x))

    def fit(features: jax.Array, targets: jax.Array) -> Any:
        return _jax_peers.newton(loss, features.astype(float), targets.astype(float), l2, is_far)

    with jax.enable_x64(True):
        x, steps, _ = jax.device_get(jax.jit(jax.vmap(fit))(features, targets))
    if steps.max() > _MOST_STEPS:
        raise RuntimeError("Newton's method in float64 did not converge.")
    return x


@partial(jax.jit, static_argnums=(0, 1))
def _summed(term: Any, loss: str, features: Any, targets: Any, x: Any, *vectors: Any) -> Any:
    def of_block(block: Any) -> Any:
        rows, own = block
        own = jax.nn.one_hot(own, x.shape[1]) if loss == "softmax" else own.astype(float)
        return term(
            lambda z: _jax_peers.losses(loss, z, own).sum(), rows.astype(float), x, *vectors
        )

    blocks = features.reshape(BLOCKS, -1, len(x)), targets.reshape(BLOCKS, -1)
    return jax.tree.map(lambda terms: terms.sum(axis=0), jax.lax.map(of_block, blocks))


def _value_and_gradient(total: Any, rows: jax.Array, x: jax.Array) -> Any:
    return jax.value_and_grad(lambda x: total(rows @ x))(x)


def _hessian_product(total: Any, rows: jax.Array, x: jax.Array, v: jax.Array) -> jax.Array:
    return jax.jvp(jax.grad(lambda x: total(rows @ x)), (x,), (v,))[1]


def _gram(total: Any, rows: jax.Array, x: jax.Array) -> jax.Array:
    margins = rows @ x
    if x.ndim == 2:
        chances = jax.nn.softmax(margins)
        curvature = jnp.mean(chances * (1 - chances), axis=1)
    else:
        curvature = jax.jvp(jax.grad(total), (margins,), (jnp.ones_like(margins),))[1]
    return (rows.T * curvature) @ rows
