"""What one training step leaves for the next."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jsketch.optimizers._usual.damping import Levels
from jsketch.optimizers._usual.divergence import Watch
from jsketch.optimizers._usual.pace import Pace


class Carry(NamedTuple):
    """Its scalars are kept in vectors, since each result of a program is a kernel to compile."""

    counts: Array
    reals: Array
    origin: Array
    last_step: Array

    @classmethod
    def of(cls, pace: Pace, levels: Levels, watch: Watch, origin: Array, last_step: Array) -> Self:
        counts = jnp.stack([count.astype(jnp.int32) for count in pace])
        return cls(counts, jnp.stack([*levels, *watch]), origin, last_step)

    @classmethod
    def initial(cls, x: Array) -> Self:
        scalars = Pace.initial(), Levels.initial(x), Watch.initial(x)
        return cls.of(*scalars, jnp.zeros_like(x), jnp.zeros_like(x))

    def scalars(self) -> tuple[Pace, Levels, Watch]:
        fingerprint, repeats, has_changed, reversals = jnp.unstack(self.counts)
        pace = Pace(fingerprint.astype(jnp.uint32), repeats, has_changed > 0, reversals)
        reals, split = jnp.unstack(self.reals), len(Levels._fields)
        return pace, Levels(*reals[:split]), Watch(*reals[split:])
