"""Whether the batch is the whole data, and if not, how much one batch counts for."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsketch.optimizers._usual import tuning


class Pace(NamedTuple):
    """What the batches so far have shown.

    Attributes:
        repeats: How often in a row the last batch has come again; −1 before the first.
        reversals: How often a step has proved to lead uphill on the next batch.
    """

    fingerprint: Array
    repeats: Array
    has_changed: Array
    reversals: Array

    @classmethod
    def initial(cls) -> Self:
        return cls(jnp.uint32(0), jnp.int32(-1), jnp.array(False), jnp.int32(0))

    def seeing(self, fingerprint: Array, is_uphill: Array) -> "Pace":
        is_same = (fingerprint == self.fingerprint) & (self.repeats >= 0)
        is_other = ~is_same & (self.repeats >= 0)
        return Pace(
            fingerprint,
            jnp.where(is_same, jnp.minimum(self.repeats + 1, tuning.PATIENCE), 0),
            self.has_changed | is_other,
            jnp.minimum(self.reversals + (is_other & is_uphill), tuning.MOST_REVERSALS),
        )

    @property
    def is_full_batch(self) -> Array:
        return self.repeats >= jnp.where(self.has_changed, tuning.PATIENCE, 1)

    def decay(self, dtype: np.dtype) -> Array:
        """Kesten's rule: it falls as 1/t, on a clock that ticks only where noise shows."""
        reversals = jnp.where(self.is_full_batch, 0, self.reversals).astype(dtype)
        return 1 / (1 + reversals / tuning.REVERSALS_TO_HALVE)

    def rate(self, dtype: np.dtype, num_examples: int) -> Array:
        limited = jnp.minimum(self.decay(dtype), num_examples / tuning.EXAMPLES_AT_FULL_RATE)
        return jnp.where(self.has_changed & ~self.is_full_batch, limited, 1)
