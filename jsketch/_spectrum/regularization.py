"""The local regularizer λ′ = shrink · λ.

Working with the ratio keeps the Newton sketch's factor λ/λ′ = m/(m − d_λ) defined at λ = 0.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import control, linalg

_MOST_ITERATIONS = 40


def scaled_shrink(effective_dimension: Any, size: Any, correction: Array | None = None) -> Any:
    """1 − d_λ/m, or with the finite population correction 1 − m/n, (1 − d_λ/m)/(1 − d_λ/n)."""
    shrink = 1 - effective_dimension / size
    if correction is None:
        return shrink
    return jnp.where(correction == 0, 1, shrink / _unsampled(shrink, correction))


def _unsampled(shrink: Array, correction: Array) -> Array:
    """1 − d_λ/n, from 1 − d_λ/m. It is kept positive."""
    return jnp.where(correction == 0, 1, correction + (1 - correction) * jnp.maximum(shrink, 0))


def implied_dimension(shrink: Array, size: Array, correction: Array | None) -> Array:
    """The d_λ that gives this `scaled_shrink`; NaN for an exact sketch, where any does."""
    return size * (1 - shrink) / (1 if correction is None else 1 - (1 - correction) * shrink)


def adaptive_shrink(
    dimension_at: Callable[[Array], tuple[Array, Array]],
    l2: Array,
    size: Array | int,
    correction: Array | None = None,
) -> Array:
    """Solves shrink = `scaled_shrink` of d_{shrink·λ}(SA); zero if no positive root exists.

    The difference of the two sides is convex and positive at 1, so Newton's method from there
    descends to the largest root, or past zero when there is none.

    Args:
        dimension_at: From λ′ to the sketch's d_λ′ and its derivative in −log λ′.
    """
    tolerance = linalg.epsilon(l2.dtype) ** 0.5

    def descend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, shrink, _ = carry
        dimension, rate = dimension_at(shrink * l2)
        if correction is not None:
            rate *= correction / _unsampled(1 - dimension / size, correction) ** 2
        slope = 1 - rate / (shrink * size)
        following = shrink - (shrink - scaled_shrink(dimension, size, correction)) / slope
        following = jnp.where((slope > 0) & (following > tolerance), following, 0)
        return count + 1, following, (following > 0) & (following < (1 - tolerance) * shrink)

    def solve(_: Any, start: Array) -> Array:
        carry = jnp.int32(0), start, jnp.array(True)
        return control.while_loop(lambda c: c[2] & (c[0] < _MOST_ITERATIONS), descend, carry)[1]

    return lax.custom_root(
        lambda shrink: shrink - scaled_shrink(dimension_at(shrink * l2)[0], size, correction),
        control.vary(jnp.ones_like(l2)),
        solve,
        lambda linearized, value: value / linearized(jnp.ones_like(value)),
    )
