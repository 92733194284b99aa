"""Factorizations that are safe to batch.

Two independent batched LAPACK calls in one program deadlock the CPU thread pool in JAX 0.10.
Under any `vmap`, ours or the caller's, these run as a loop on CPU and stay batched elsewhere.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import control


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


def norm(columns: Array) -> Array:
    """Euclidean norms along the first axis, safe from overflow and underflow."""
    largest = jnp.max(jnp.abs(columns), axis=0, keepdims=True)
    return largest[0] * jnp.sqrt(jnp.sum(divide(columns, largest) ** 2, axis=0))


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)
