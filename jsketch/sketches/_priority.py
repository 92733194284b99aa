"""Priority sampling (Duffield, Lund and Thorup, 2007): a fixed number of rows, none of them twice.

This is the optimizers' own sketch. A minibatch has so few rows with much curvature that draws
with replacement would spend a sketch on copies.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jsketch._core import hashed_uniform, linalg, ok, pytree, static
from jsketch.sketches._base import Drawn, Sampler, Setting, Sketch
from jsketch.sketches._row_sampling import BYTES_PER_DRAWN_ROW, RowOperator


@pytree
class Priority(Sketch):
    """Prefers rows by their scale, which is known without computing any. For unsharded rows."""

    size: int = static()
    _name = "priority"

    def _prepare(self, setting: Setting) -> Sampler:
        rows = setting.rows
        weights = linalg.divide(rows.scale, rows.scale.max()) ** 2
        size = min(self.size, rows.num_rows)

        def draw(key: Array, _: Any) -> Drawn:
            if size == rows.num_rows:
                return Drawn(RowOperator(rows.numbers(), jnp.ones_like(weights)), size, ok())
            uniform = hashed_uniform(key, jnp.int32(0), rows.numbers(), rows.dtype) + 2.0**-25
            # XLA selects without sorting only in float32, and if no slice is fused into it.
            best = lax.top_k((weights / uniform).astype(jnp.float32), size + 1)
            # One barrier around both results aborts the compiler on several devices.
            priorities, indices = map(lax.optimization_barrier, best)
            # Given the first priority that is left out, a row's chance is its weight over that.
            inverse_chances = jnp.maximum(linalg.divide(priorities[-1], weights[indices[:-1]]), 1)
            return Drawn(RowOperator(indices[:-1], jnp.sqrt(inverse_chances)), size, ok())

        return Sampler(draw, size, ok(), BYTES_PER_DRAWN_ROW * rows.num_rows)
