"""Compares the objective with its value at the first parameters, on the same batch."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch._solver.training import tuning
from jsketch._solver.training.batch import Batch


class Watch(NamedTuple):
    """The first parameters, and their objective on the last batch.

    Attributes:
        count: Of the steps so far, up to the length of the level's memory.
        first_gain: What the first step gained, which gives a scale if that objective is zero.
        level: The mean magnitude of that objective, and at least `first_gain`.
        mean_rise: How far the later parameters' objective was above it, on the latest batches.
    """

    origin: Array
    at_origin: Array
    count: Array  # type: ignore[assignment]
    first_gain: Array
    level: Array
    mean_rise: Array

    @classmethod
    def initial(cls, x: Array) -> Self:
        return cls(jnp.zeros_like(x), *(jnp.zeros((), x.dtype) for _ in range(5)))

    def seeing(
        self, batch: Batch, change: Array, gain: Array, is_new: Array, is_full: Array
    ) -> tuple["Watch", Array]:
        """The next watch, and whether training diverges.

        Args:
            change: Of the objective on the way back to `origin`, if the batch `is_new`.
            gain: Of this step.
        """
        is_first, count = self.count == 0, jnp.minimum(self.count + 1, tuning.LEVEL_MEMORY)
        before = jnp.where(is_new, batch.value + change, self.at_origin)
        before = jnp.where(is_first | ~jnp.isfinite(before), batch.value, before)
        first_gain = jnp.where(is_first, gain, self.first_gain)
        level = self.level + (jnp.maximum(jnp.abs(before), first_gain) - self.level) / count
        rate = jnp.where(is_full, 1, 1 / tuning.RISE_MEMORY)
        rise = batch.value - before
        mean_rise = (1 - rate) * self.mean_rise + rate * rise
        excess = jnp.maximum(mean_rise - tuning.DIVERGENT_RISE * level, rise - tuning.SPIKE * level)
        origin = jnp.where(is_first, batch.x, self.origin)
        return Watch(origin, before, count, first_gain, level, mean_rise), excess > batch.noise
