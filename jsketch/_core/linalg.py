"""Factorizations that are safe to batch.

Two independent batched LAPACK calls in one program deadlock the CPU thread pool in JAX 0.10.
Under any `vmap`, ours or the caller's, these run as a loop on CPU and stay batched elsewhere.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsketch._core import control

# A running sum in float32 stays accurate for about this many terms.
_FLOAT32_RUN = 512


def _looped_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def batch(size: int, is_batched: list[bool], *args: Array) -> tuple[Any, Any]:
        def one(mapped: list[Array]) -> Any:
            remaining = iter(mapped)
            pairs = zip(args, is_batched, strict=True)
            return looped(*(next(remaining) if batched else arg for arg, batched in pairs))

        in_axes = [0 if batched else None for batched in is_batched]
        mapped = [arg for arg, batched in zip(args, is_batched, strict=True) if batched]
        result = lax.platform_dependent(
            cpu=lambda: lax.map(one, mapped), default=lambda: jax.vmap(function, in_axes)(*args)
        )
        return result, jax.tree.map(lambda _: True, result)

    # custom_vmap has no reverse mode, so derivatives come from the plain function.
    differentiable = jax.custom_jvp(functools.wraps(function)(lambda *args: looped(*args)))
    differentiable.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return lambda *args: control.vary(differentiable(*args))


@_looped_on_cpu
def cholesky(matrix: Array) -> Array:
    """The lower factor, all NaN unless `matrix` is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@_looped_on_cpu
def solve_lower(lower: Array, rhs: Array) -> Array:
    return lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True)


@_looped_on_cpu
def solve_upper(lower: Array, rhs: Array) -> Array:
    """Solves with the transpose of `lower`."""
    return lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True, transpose_a=True)


def cholesky_solve(lower: Array, rhs: Array) -> Array:
    return solve_upper(lower, solve_lower(lower, rhs))


@_looped_on_cpu
def solve(matrix: Array, rhs: Array) -> Array:
    return jnp.linalg.solve(matrix, rhs)


@_looped_on_cpu
def orthonormalize(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix).Q


@_looped_on_cpu
def triangularize(matrix: Array) -> Array:
    """The factor R of a QR decomposition."""
    return jnp.linalg.qr(matrix, mode="r")


@_looped_on_cpu
def singular_values(matrix: Array) -> Array:
    return jnp.linalg.svd(matrix, compute_uv=False)


@_looped_on_cpu
def right_singular_pairs(matrix: Array) -> tuple[Array, Array]:
    """Singular values, smallest first, and the right singular vectors as columns."""
    _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    return values[::-1], vectors[::-1].T


def log_determinant(lower: Array) -> Array:
    """Of the matrix whose Cholesky factor is `lower`."""
    return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(lower))))


def divide(numerator: Any, denominator: Array) -> Array:
    """The quotient, or zero where the denominator is zero."""
    vanishes = denominator == 0
    return jnp.where(vanishes, 0, numerator / jnp.where(vanishes, 1, denominator))


def _reduce_together(operation: Callable[..., Array], terms: Any, axis: int) -> list[Array]:
    zeros = [np.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(list(terms), zeros, lambda a, b: list(map(operation, a, b)), (axis,)))


def sums(*terms: Array) -> list[Array]:
    """Sums along the first axis, in one kernel; booleans are counted.

    On CPU each `jnp.sum` compiles to several kernels, which dominated the solver's compile time.
    """
    dtype = jnp.result_type(*terms, np.float32)
    stacked = [term.astype(dtype) for term in jnp.broadcast_arrays(*terms)]
    length, *rest = stacked[0].shape
    if dtype != np.float64 and length > _FLOAT32_RUN:
        padding = [(0, -length % _FLOAT32_RUN)] + [(0, 0)] * len(rest)
        runs = [jnp.pad(term, padding).reshape(-1, _FLOAT32_RUN, *rest) for term in stacked]
        stacked = _reduce_together(lax.add, runs, 1)
    return control.vary(_reduce_together(lax.add, stacked, 0))


def maxima(*terms: Array) -> list[Array]:
    """The largest magnitudes along the first axis, in one kernel."""
    return control.vary(_reduce_together(lax.max, [jnp.abs(term) for term in terms], 0))


def norms(*terms: Array) -> list[Array]:
    """Euclidean norms along the first axis, safe from overflow and underflow."""
    terms = lax.stop_gradient(terms)
    largest = maxima(*terms)
    squares = sums(*(divide(t, unit[None]) ** 2 for t, unit in zip(terms, largest, strict=True)))
    return [unit * jnp.sqrt(total) for unit, total in zip(largest, squares, strict=True)]


def norm(columns: Array) -> Array:
    return norms(columns)[0]


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)
