"""The local regularizer λ′ = shrink · λ.

Working with the ratio keeps the Newton sketch's factor λ/λ′ = m/(m − d_λ) defined at λ = 0.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jsketch._core import control, linalg

_ROOT_ITERATIONS = 40


def scaled_shrink(effective_dimension: Any, size: Any) -> Any:
    return 1 - effective_dimension / size


def adaptive_shrink(sketched: Array, l2: Array, size: int, num_unpenalized: int = 0) -> Array:
    """Solves shrink = 1 − d_{shrink·λ}(SA)/m on one sketch; zero if no positive root exists.

    The difference of the two sides is convex and positive at 1, so Newton's method from there
    descends to the largest root, or past zero when there is none.

    Args:
        sketched: The penalised columns of SA, with any unpenalised ones projected out.
    """
    return shrink_for_spectrum(gram_spectrum(sketched), l2, size, num_unpenalized)


def gram_spectrum(sketched: Array) -> Array:
    """The squared singular values, largest first, and zero where they are rounding error."""
    values = linalg.singular_values(sketched)
    noise = linalg.epsilon(sketched.dtype) * values[0] * len(values)
    return jnp.where(values > noise, values**2, 0)


def shrink_for_spectrum(squares: Array, l2: Array, size: int, num_unpenalized: int = 0) -> Array:
    """`adaptive_shrink`, from the sketch's `gram_spectrum`."""
    epsilon = linalg.epsilon(squares.dtype)

    def descend(_: Array, shrink: Array) -> Array:
        shares = linalg.divide(squares, squares + shrink * l2)
        excess = shrink - scaled_shrink(shares.sum() + num_unpenalized, size)
        slope = 1 - linalg.divide(jnp.sum(shares * (1 - shares)), shrink * size)
        following = shrink - linalg.divide(excess, slope)
        return jnp.where((shrink > 0) & (slope > 0) & (following > epsilon**0.5), following, 0)

    return control.fori_loop(_ROOT_ITERATIONS, descend, jnp.ones((), squares.dtype))
