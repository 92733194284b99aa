"""Preconditioned conjugate gradients, for a linear system and for its least eigenvalue."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch._core import control, linalg
from jsketch._matrix import rounds
from jsketch._solver import tuning

_TRIAL_EIGENVALUES, _FAINT = 64, 1e-10
_SURVIVING_SHARE, _FAILURE_PROBABILITY = 1e-2, 1e-3


class LinearSolve(NamedTuple):
    """`size` is the residual's squared norm under the preconditioner."""

    solution: Array
    residual: Array
    direction: Array
    size: Array
    products: Array
    solved: Array
    broken: Array


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], tuple[Array, Array]],
    rhs: Array,
    target_size: Array,
    copies: tuple[str, ...] = (),
) -> LinearSolve:
    """Iterates until the residual's size is `target_size` or less.

    Args:
        precondition: From a residual to its part in the matrix's range, and a step for that part.
        copies: Mesh axes over which `precondition` sums, and whose devices must stop together.
    """

    def iterate(last: LinearSolve) -> LinearSolve:
        residual, step = precondition(last.residual)
        size = jnp.vdot(residual, step)

        def advance() -> LinearSolve:
            direction = step + linalg.divide(size, last.size) * last.direction
            image = multiply(direction)
            length = size / jnp.vdot(direction, image)
            broken = rounds.agreed(~(jnp.isfinite(length) & (length > 0)), copies)
            # Where rounding hides the curvature, the first direction still leads downhill.
            length = jnp.where(broken, last.products == 0, length)
            solution, remainder = last.solution + length * direction, residual - length * image
            return LinearSolve(solution, remainder, direction, size, last.products + 1, no, broken)

        solved = rounds.agreed(jnp.abs(size) <= target_size, copies)
        return control.cond(solved, lambda: last._replace(solved=solved), advance)

    zeros, zero, no = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype), jnp.array(False)
    return control.while_loop(
        lambda last: ~(last.solved | last.broken) & (last.products < tuning.MOST_PRODUCTS),
        iterate,
        LinearSolve(zeros, rhs, zeros, zero, zero, no, no),
    )


class Truncated(NamedTuple):
    """`gain` is rhsᵀ solution, twice the fall of the quadratic model."""

    solution: Array
    reading: Array
    gain: Array
    products: Array


def truncated_conjugate_gradients(
    multiply: Callable[[Array], tuple[Array, Array]],
    precondition: Callable[[Array], Array],
    rhs: Array,
    tolerance: float,
    most_products: int,
    no_reading: Array,
    copies: tuple[str, ...],
) -> Truncated:
    """Stops once a step gains under `tolerance` of the mean gain so far (Nash and Sofer's rule).

    Every step lowers the model, even if rounding has left the preconditioner indefinite.

    Args:
        multiply: Also returns any linear function of its argument, the solution's `reading`.
        no_reading: That function of zero.
        copies: As in `conjugate_gradients`.
    """

    def iterate(carry: tuple[Truncated, Array, Array, Array, Array]) -> Any:
        last, residual, direction, last_size, _ = carry
        step = precondition(residual)
        size = linalg.rough_dot(residual, step)
        direction = step + linalg.divide(size, last_size) * direction
        image, reading = multiply(direction)
        slope, curvature = linalg.rough_sums(residual * direction, image * direction)
        # Without curvature, the first direction still leads downhill.
        length = jnp.where(curvature > 0, slope / curvature, jnp.sign(slope) * (last.products == 0))
        found = Truncated(
            last.solution + length * direction,
            last.reading + length * reading,
            last.gain + length * slope,
            last.products + 1,
        )
        goes_on = (curvature > 0) & (found.products * length * slope > tolerance * found.gain)
        goes_on = rounds.agreed(goes_on & (found.products < most_products), copies)
        return found, residual - length * image, direction, size, goes_on

    zeros, zero = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    start = Truncated(zeros, no_reading, zero, jnp.int32(0)), rhs, zeros, zero, jnp.array(True)
    return control.while_loop(lambda carry: carry[-1], iterate, start)[0]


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
    epsilon, size = linalg.epsilon(noise.dtype), len(noise)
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
