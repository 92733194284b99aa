"""Preconditioned conjugate gradients, for a linear system."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsketch._core import control, linalg
from jsketch._solver import tuning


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
) -> LinearSolve:
    """Iterates until the residual's size is `target_size` or less.

    Args:
        precondition: From a residual to its part in the matrix's range, and a step for that part.
    """

    def iterate(last: LinearSolve) -> LinearSolve:
        residual, step = precondition(last.residual)
        size = jnp.vdot(residual, step)

        def advance() -> LinearSolve:
            direction = step + linalg.divide(size, last.size) * last.direction
            image = multiply(direction)
            length = size / jnp.vdot(direction, image)
            broken = ~(jnp.isfinite(length) & (length > 0))
            # Where rounding hides the curvature, the first direction still leads downhill.
            length = jnp.where(broken, last.products == 0, length)
            solution, remainder = last.solution + length * direction, residual - length * image
            return LinearSolve(solution, remainder, direction, size, last.products + 1, no, broken)

        solved = jnp.abs(size) <= target_size
        return control.cond(solved, lambda: last._replace(solved=solved), advance)

    zeros, zero, no = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype), jnp.array(False)
    return control.while_loop(
        lambda last: ~(last.solved | last.broken) & (last.products < tuning.MOST_PRODUCTS),
        iterate,
        LinearSolve(zeros, rhs, zeros, zero, zero, no, no),
    )
