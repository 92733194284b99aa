"""Which gradient a step follows: the caller's, or the one that the optimizer measures."""

import jax.numpy as jnp
from jax import Array

from jsketch._core import linalg
from jsketch.optimizers._objective import BatchObjective

# Rounding to bfloat16 changes a gradient that is far from zero by less than this share.
_MARGIN = 0.02


def mended(
    objective: BatchObjective, given: Array, own: Array, noise: Array, units: Array | int = 1
) -> Array:
    """`own`, if `given` is that gradient after clipping or rounding; otherwise `given`.

    Curvature already limits a Newton step, so clipping only starves it, and rounding errors along
    flat directions swamp it. Any other difference is meant, such as more batches in the mean.

    Args:
        noise: How long an error may be put down to rounding, in the `units` of the parameters.
    """
    pairs = zip(*(jnp.split(vector, objective.starts[1:]) for vector in (given, own)), strict=True)
    by_norm = jnp.concatenate([_shortened(*pair) for pair in pairs])
    by_entry = jnp.clip(own, -jnp.abs(given).max(), jnp.abs(given).max())
    vectors = given - by_norm, given - by_entry, given, own
    squares = linalg.rough_sums(*((units * vector) ** 2 for vector in vectors))
    *errors, length, own_length = map(jnp.sqrt, squares)
    error = jnp.minimum(*errors)
    is_clipped = (error <= _MARGIN * length) & (length < (1 - _MARGIN) * own_length)
    return jnp.where(is_clipped | (error < noise), own, given)


def _shortened(given: Array, own: Array) -> Array:
    """The nearest that `own` comes to `given` when its length is cut."""
    return own * jnp.clip(linalg.divide(*linalg.rough_sums(given * own, own**2)), 0, 1)
