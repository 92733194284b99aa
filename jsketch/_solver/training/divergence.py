"""Compares the objective with its value at the first parameters, on the same batch."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch._solver.training import tuning
from jsketch._solver.training.batch import Batch


class Watch(NamedTuple):
    """The first parameters, and their objective on the last batch.

    Attributes:
        mean_level: A running mean of that objective's magnitude.
        mean_rise: The same of how far the later parameters' objective was above it.
    """

    origin: Array
    at_origin: Array
    mean_level: Array
    mean_rise: Array

    @classmethod
    def initial(cls, x: Array) -> Self:
        return cls(jnp.zeros_like(x), *(jnp.zeros((), x.dtype) for _ in range(3)))

    def seeing(self, batch: Batch, at_origin: Array, is_first: Array) -> tuple["Watch", Array]:
        """The next watch, and whether training diverges."""
        before = jnp.where(is_first | ~jnp.isfinite(at_origin), batch.value, at_origin)
        rise, rate = batch.value - before, jnp.where(is_first, 1, tuning.WATCH_RATE)
        level = self.mean_level + rate * (jnp.abs(before) - self.mean_level)
        limit = tuning.DIVERGENT_RISE * level + batch.noise
        # Or else the mean would remember a spike long after it has passed.
        mean_rise = self.mean_rise + rate * (jnp.minimum(rise, 4 * limit) - self.mean_rise)
        origin = jnp.where(is_first, batch.x, self.origin)
        return Watch(origin, before, level, mean_rise), jnp.maximum(rise, mean_rise) > limit
