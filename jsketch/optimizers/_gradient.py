"""Which gradient a step follows: the caller's, or the one that the optimizer measures."""

import jax.numpy as jnp
from jax import Array

from jsketch._linalg import ops
from jsketch.optimizers._objective import BatchObjective

# Rounding to bfloat16 changes a gradient that is far from zero by less than this share.
_MARGIN = 0.02
_DECAY_SHARE = 0.5


def mended(
    objective: BatchObjective, given: Array, own: Array, noise: Array, units: Array | int = 1
) -> Array:
    """`own`, if `given` is that gradient after clipping or rounding; otherwise `given`.

    Curvature already limits a Newton step, so clipping only starves it, and rounding errors along
    flat directions swamp it. Any other difference is meant, such as more batches in the mean.

    Args:
        noise: How long an error may be put down to rounding, in the `units` of the parameters.
    """
    by_norm = _nearest_multiple(objective, own, given, 0, 1)
    by_entry = jnp.clip(own, -jnp.abs(given).max(), jnp.abs(given).max())
    # Weight decay can be as small as rounding, but it points along the parameters.
    decay = _nearest_multiple(objective, objective.x, given - own, 0, jnp.inf, by_column=False)
    vectors = given - by_norm, given - by_entry, given - own, decay, given, own
    squares = ops.rough_sums(*((units * vector) ** 2 for vector in vectors))
    *errors, difference, decay_length, length, own_length = map(jnp.sqrt, squares)
    is_clipped = (jnp.minimum(*errors) <= _MARGIN * length) & (length < (1 - _MARGIN) * own_length)
    is_rounded = (difference < noise) & (decay_length <= _DECAY_SHARE * difference)
    return jnp.where(is_clipped | is_rounded, own, given)


def _nearest_multiple(
    objective: BatchObjective,
    vector: Array,
    target: Array,
    least: float,
    most: float,
    by_column: bool = True,
) -> Array:
    """Of each array of `vector`, or each column of a matrix, as `adaptive_grad_clip` scales it."""

    def nearest(part: Array, aim: Array) -> Array:
        width = part.shape[-1] if by_column and part.squeeze().ndim > 1 else 1
        part, aim = part.reshape(-1, width), aim.reshape(-1, width)
        factors = ops.divide(*ops.sums(part * aim, part**2))
        return jnp.ravel(part * jnp.clip(factors, least, most))

    return jnp.concatenate(list(map(nearest, objective.arrays(vector), objective.arrays(target))))
