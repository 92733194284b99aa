"""Preconditioned conjugate gradients, for a linear system and for its least eigenvalue."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._linalg import ops
from jsketch._linalg.matrices import rounds
from jsketch._runtime import control

# Any linear solve that takes more products than this has lost its conjugacy to rounding.
_MOST_PRODUCTS = 1000
_TRIAL_EIGENVALUES, _FAINT = 64, 1e-10
_SURVIVING_SHARE, _FAILURE_PROBABILITY = 1e-2, 1e-3


class LinearSolve(NamedTuple):
    """
    Attributes:
        size: The residual's squared norm under the preconditioner.
        gain: rhsᵀ solution, twice the fall of the quadratic model.
        reading: Of the solution, under a `Truncation`.
        stopped: It can go no further, or a `Truncation` ended it.
    """

    solution: Array
    residual: Array
    direction: Array
    size: Array
    gain: Array
    reading: Any
    products: Array
    solved: Array
    stopped: Array


class Truncation(NamedTuple):
    """Stops once a step gains under `tolerance` of the mean gain so far (Nash and Sofer's rule).

    `multiply` then also returns any linear function of its argument, which is `no_reading` at zero.
    """

    tolerance: float
    most_products: int
    no_reading: Array


def conjugate_gradients(
    multiply: Callable[[Array], Any],
    precondition: Callable[[Array], tuple[Array, Array]],
    rhs: Array,
    end: Array | Truncation,
    copies: tuple[str, ...] = (),
) -> LinearSolve:
    """Every step lowers the quadratic model, even if rounding left the preconditioner indefinite.

    Args:
        precondition: From a residual to its part in the matrix's range, and a step for that part.
        end: The residual's `size` to reach, or a `Truncation`.
        copies: Mesh axes over which `precondition` sums, and whose devices must stop together.
    """
    truncation = end if isinstance(end, Truncation) else None

    def advance(last: LinearSolve, residual: Array, step: Array, size: Array) -> LinearSolve:
        direction = step + ops.divide(size, last.size) * last.direction
        product: Any = multiply(direction) if truncation else (multiply(direction), None)
        image, reading = product
        along = (residual * direction).ravel(), (image * direction).ravel()
        slope, curvature = ops.rough_sums(*along)
        # An indefinite preconditioner's sizes could pass for convergence.
        is_sound = (
            (curvature > 0) & jnp.isfinite(slope / curvature) & (bool(truncation) | (size > 0))
        )
        # Where rounding hides the curvature, the first direction still leads downhill.
        length = jnp.where(is_sound, slope / curvature, jnp.sign(slope) * (last.products == 0))
        gain, products, goes_on = last.gain + length * slope, last.products + 1, is_sound
        if truncation:
            reading = last.reading + length * reading
            goes_on &= products * length * slope > truncation.tolerance * gain
        solution, residual = last.solution + length * direction, residual - length * image
        stopped = rounds.agreed(~goes_on, copies)
        return LinearSolve(
            solution, residual, direction, size, gain, reading, products, no, stopped
        )

    def iterate(last: LinearSolve) -> LinearSolve:
        residual, step = precondition(last.residual)
        size = ops.rough_dot(residual, step)
        if isinstance(end, Truncation):
            return advance(last, residual, step, size)
        solved = rounds.agreed(jnp.abs(size) <= end, copies)
        return control.cond(
            solved,
            lambda: last._replace(solved=solved),
            lambda: advance(last, residual, step, size),
        )

    zeros, zero, no = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype), jnp.array(False)
    most = truncation.most_products if truncation else _MOST_PRODUCTS
    no_reading = truncation.no_reading if truncation else None
    return control.while_loop(
        lambda last: ~(last.solved | last.stopped) & (last.products < most),
        iterate,
        LinearSolve(zeros, rhs, zeros, zero, zero, no_reading, zero, no, no),
    )


def least_eigenvalue(
    multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], noise: Array
) -> tuple[Array, Array]:
    """A lower bound on the preconditioned matrix's eigenvalues, up to one, and the products taken.

    Conjugate gradients scale the residual's part at the eigenvalue μ by a polynomial R(μ), with
    R(0) = 1. If the residual of random noise has vanished, no eigenvalue lies where R has not,
    but for one time in a thousand. R is read off faint trial eigenvalues, solved alongside.

    Args:
        noise: A column with the preconditioner as its covariance.
    """
    epsilon, size = ops.epsilon(noise.dtype), len(noise)
    trials = jnp.asarray(np.geomspace(epsilon, 1, _TRIAL_EIGENVALUES)[:, None], noise.dtype)
    found = conjugate_gradients(
        lambda v: jnp.concatenate([multiply(v[:size]), trials * v[size:]]),
        lambda r: (r, jnp.concatenate([precondition(r[:size]), r[size:]])),
        jnp.concatenate([noise, jnp.full_like(trials, _FAINT)]),
        jnp.asarray((_SURVIVING_SHARE * _FAILURE_PROBABILITY) ** 2, noise.dtype),
    )
    first_root = jnp.min(jnp.where(found.residual[size:] > _SURVIVING_SHARE * _FAINT, 2, trials))
    bound = jnp.max(jnp.where(found.solved & (trials < first_root), trials, 0))
    return bound, found.products
