"""Bernoulli sampling: each row is kept or dropped on its own.

This is the default solver's sketch. Unlike draws with replacement it turns into the exact
Hessian as it grows, its size can change at run time, and shards need no common draw. Its
random numbers are hashes of the row number.
"""

import jax.numpy as jnp
from jax import Array

from jsketch._core import hashed_uniform, linalg
from jsketch._matrix import Rows

# Sampling partly by curvature alone protects rows whose leverage is underestimated.
_UNIFORM_SHARE = 0.1


def bernoulli_sample(
    key: Array, stream: Array, rows: Rows, weights: Array, scores: Array, size: Array
) -> Rows:
    """Up to about `size` rows whose Gram matrix estimates Σ weightsᵢ aᵢaᵢᵀ without bias.

    Args:
        scores: Each row's leverage, roughly and up to a common factor.
    """
    total_score, total_weight = rows.total(linalg.sums(scores, weights))
    shares = (1 - _UNIFORM_SHARE) * linalg.divide(scores, total_score)
    shares += _UNIFORM_SHARE * linalg.divide(weights, total_weight)
    chances = jnp.where(size >= rows.num_rows, 1, jnp.clip(size * shares, 2.0**-24, 1))
    kept = hashed_uniform(key, stream, rows.numbers(), rows.dtype) < chances
    return rows.weighted(jnp.where(kept, weights / chances, 0))
