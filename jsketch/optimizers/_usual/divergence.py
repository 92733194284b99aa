"""Compares the objective with its value at the first parameters, on the same batch."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch.optimizers._usual import tuning
from jsketch.optimizers._usual.batch import Batch


class Watch(NamedTuple):
    """How the objective compares with that of the first parameters.

    Attributes:
        at_origin: Theirs on the last batch.
        count: Of the steps so far, up to the length of the level's memory.
        first_gain: What the first step gained, if that objective was too near zero for a scale.
        level: The mean magnitude of that objective, and at least `first_gain`.
        mean_rise: How far the later parameters' objective was above it, on the latest batches.
    """

    at_origin: Array
    count: Array  # type: ignore[assignment]
    first_gain: Array
    level: Array
    mean_rise: Array

    @classmethod
    def initial(cls, x: Array) -> Self:
        return cls(*(jnp.zeros((), x.dtype) for _ in cls._fields))

    def seeing(
        self, batch: Batch, change: Array, gain: Array, is_new: Array, is_full: Array
    ) -> tuple["Watch", Array]:
        """The next watch, and whether training diverges.

        Args:
            change: Of the objective on the way back to the first parameters, if the batch `is_new`.
            gain: Of this step.
        """
        is_first, count = self.count == 0, jnp.minimum(self.count + 1, tuning.LEVEL_MEMORY)
        before = jnp.where(is_new, batch.value + change, self.at_origin)
        before = jnp.where(jnp.isfinite(before), before, batch.value)
        first_gain = jnp.where(is_first & (gain > jnp.abs(before)), gain, self.first_gain)
        level = self.level + (jnp.maximum(jnp.abs(before), first_gain) - self.level) / count
        rate = jnp.where(is_full, 1, 1 / tuning.RISE_MEMORY)
        rise = batch.value - before
        mean_rise = (1 - rate) * self.mean_rise + rate * rise
        excess = jnp.maximum(mean_rise - tuning.DIVERGENT_RISE * level, rise - tuning.SPIKE * level)
        return Watch(before, count, first_gain, level, mean_rise), excess > batch.noise
